"""A combination of members with different words, units and kinds, as one recogniser."""

import pytest

import combo
from combo.common.storage import fingerprint
from combo.fusion.calibration import Calibration
from combo.fusion.combination import Combination, respelt
from combo.fusion.fusions import LetterVote
from combo.fusion.weighting import Weighting
from combo.scoring.hypotheses import Word
from combo.system.lattice_reader import ScoredSentence
from combo.system.recogniser import Recogniser
from tests.system.samples import cuts_of, files_of, sample


def combination(names, weights):
    members = [sample(name) for name in names]
    weighting = Weighting(LetterVote(system_weights=weights), [Calibration()] * len(members))
    return Combination(members, members[0].vocabulary, weighting)


def texts(recogniser, cuts, **settings):
    return [found.text for found in recogniser.transcribe_cuts(cuts, **settings).values()]


def test_the_stored_sample_opens_whole_and_gives_the_same_words(tmp_path, device):
    system = sample("5/combination", device)
    found = system.transcribe(files_of(tmp_path)[0], nbest=3)
    assert (found.text, len(found.alternatives)) == ("ab a:", 2)
    system.save(tmp_path / "again")
    assert fingerprint(combo.load(tmp_path / "again")) == fingerprint(system)


def test_a_fusion_is_a_member_too_and_has_its_way_if_it_outweighs_the_rest(tmp_path):
    cuts, heavy = cuts_of(tmp_path), "1/rover"
    assert texts(sample(heavy), cuts) != texts(sample("2/subwords"), cuts)
    assert texts(combination(["2/subwords", heavy], [1, 1000]), cuts) == texts(sample(heavy), cuts)


def test_it_aligns_as_its_leader_and_is_tuned_to_no_more_errors_than_a_member(tmp_path):
    system, cuts = sample("5/combination"), cuts_of(tmp_path)
    assert system.align(cuts) == system.members[0].align(cuts)
    before = combo.evaluate(system, cuts).wer
    tuning = system.tune(cuts, lm_weights=[2, 20], insertion_penalties=[0], widen=False, rate="wer")
    system.save(tmp_path / "tuned")
    after = combo.evaluate(tmp_path / "tuned", cuts).wer
    assert [tuning.before, tuning.after] == pytest.approx([before, after], abs=1e-3)
    assert tuning.after <= tuning.members[0].after


def test_supervision_goes_only_to_the_members_that_adapt(tmp_path):
    cuts = cuts_of(tmp_path)
    supervision = {cut.id: "bab" for cut in cuts}
    assert texts(combination(["3/adapted", "2/subwords"], [1, 1]), cuts, supervision=supervision)
    with pytest.raises(combo.ComboError, match="takes no supervision"):
        texts(combination(["2/subwords"] * 2, [1, 1]), cuts, supervision=supervision)


def test_a_new_grammar_reaches_every_member_and_holds_the_result(tmp_path):
    (tmp_path / "phrases.txt").write_text("ab ab ab ab\n")
    system = combo.rebuild_graph(sample("5/combination"), grammar=tmp_path / "phrases.txt")
    assert set(texts(system, cuts_of(tmp_path))) - {""} == {"ab ab ab ab"}


def test_words_are_spelt_as_a_transcript_would_be():
    words = [Word("“AB,", 0, 1, 0.5), Word("[noise]", 1, 2), Word("Bab—new!", 2, 4, 0.25)]
    ((found, _),) = respelt({"u": [ScoredSentence(words, 0.0)]}, sample("1/single").vocabulary)["u"]
    assert found == [("ab", 0, 1, 0.5), ("bab", 2, 3, 0.25), ("new", 3, 4, 0.25)]


class LongestFirst(Recogniser):
    """Like Whisper, it scores the sentences of short cuts. It likes the longest best."""

    longest_seconds = 0.9

    def score_texts(self, cuts, texts):
        assert all(cut.duration <= self.longest_seconds for cut in cuts)
        return {cut.id: [1e4 * len(text) for text in texts[cut.id]] for cut in cuts}

    def nbest_lists(self, cuts):
        raise AssertionError("A member with no vote is not asked for its own sentences.")

    within_grammar = _transcribe = _align = _tune = None


def test_a_scorer_chooses_among_the_others_sentences_and_leaves_the_rest_to_them(tmp_path):
    member, cuts = sample("2/subwords"), cuts_of(tmp_path)
    weighting = Weighting(LetterVote(system_weights=[0, 1]), [Calibration(0, 9)] * 2, 0, 1.0)
    system = Combination([LongestFirst(), member], member.vocabulary, weighting)
    alone, (short, long, _) = texts(member, cuts), texts(system, cuts)
    assert len(short) > len(alone[0]) and long == alone[1]
    assert system.align(cuts) == member.align(cuts)
