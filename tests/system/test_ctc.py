"""A CTC model is an ordinary system. The model here is a plain module that hears loudness."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import combo
from combo.common.errors import ComboError
from combo.common.storable import storable
from combo.common.storage import fingerprint
from combo.config.decoding import SearchConfig
from combo.config.features import MfccConfig
from combo.features.ctc import CtcModel
from combo.features.extractor import Extractor
from combo.fusion.fusions import GraphUnion
from combo.fusion.systems import FusedSystem
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import grapheme_lexicon
from combo.language.ngram_estimation import estimate_ngram
from combo.language.spelling import Spelling
from combo.language.subwords import Granularity, estimate_unit_ngram, learn_subwords
from combo.papers.word_graph import WordGraphSystem, unite_word_graphs
from combo.system.ctc import ctc_system
from tests.tiny_pretrained import utterance

TOKENS = "_|ABCLl',"  # The first is the blank, and the second parts words.
WORDS = ["a", "all", "ball", "cab", "call", "c'ab"]
RATE, STEP = 16000, 320
CALL_A_CAB = "____CA_L_L_|__A|C_AAB__|____"


@storable
class Loudness(Extractor):
    """Hears a token in how loud each frame starts. Each next token is 8 nats less likely."""

    name, is_normalised = "loudness", False

    def __init__(self, framing, sample_rate):
        super().__init__(framing, sample_rate, len(TOKENS))

    def transform(self, frames, warp):
        heard = frames[:, 20:140].abs().mean(1, keepdim=True) / 3000 - 1
        return (-8 * (heard - torch.arange(len(TOKENS), device=frames.device)).abs()).log_softmax(1)


def audio_of(path, step=STEP):
    """Return the samples of a token for each step."""
    levels = np.array([TOKENS.index(token) + 1 for token in path]) * 3000 / 32768
    return np.pad(levels.repeat(step), (0, 80)) * np.resize([1, -1], len(path) * step + 80)


def model(tokens=TOKENS):
    texts = [{"_": "", "|": " "}.get(token, token) for token in tokens]
    return CtcModel(Loudness(MfccConfig(), RATE), texts, subsampling=2)


def system_of(words=WORDS, tokens=TOKENS, spelling=Spelling(), **options):  # noqa: B008
    lexicon = grapheme_lexicon(words, spelling)
    vocabulary = Vocabulary.build(lexicon, phone_inventory(lexicon), spelling)
    ngram = estimate_ngram([[word] for word in words], words, 2)
    return ctc_system(model(tokens), vocabulary, Grammar.build(ngram, vocabulary, False), **options)


def heard(system, path, **options):
    return system.transcribe(utterance(audio_of(path)), **options)


def timed(words):
    return [(word.text, round(word.start * 50), round(word.end * 50)) for word in words]


@pytest.fixture
def system(engine):
    system = system_of()
    system.search = SearchConfig(engine.name)
    return system


def test_a_word_lasts_from_its_first_letter_to_its_last(system):
    hypothesis = heard(system, CALL_A_CAB, nbest=2)
    assert timed(hypothesis.words) == [("call", 4, 10), ("a", 14, 15), ("cab", 16, 21)]
    assert all(0.5 < word.confidence <= 1 for word in hypothesis.words)
    assert len(hypothesis.alternatives) == 1


def test_it_runs_on_any_device(device):
    system = system_of().to(device)
    assert heard(system, CALL_A_CAB).text == "call a cab"
    timing = system.align_text(audio_of(CALL_A_CAB), "call a cab", sample_rate=RATE)
    assert [word.text for word in timing.words] == ["call", "a", "cab"]


def test_the_lexicon_mends_a_letter_and_an_open_vocabulary_spells_a_new_word(system):
    assert heard(system, "__B_A_LL__|CAB_").text == "ball cab"
    opened = system_of(open_vocabulary=True)
    opened.search = system.search
    assert timed(heard(opened, "__LA_B_BA_|CAB_").words) == [("labba", 2, 9), ("cab", 11, 14)]
    assert opened.vocabulary.whole_words == system.vocabulary.whole_words


def test_subwords_are_spelt_in_the_models_letters():
    lexicon, sentences = grapheme_lexicon(WORDS), [WORDS] * 3
    inventory = phone_inventory(lexicon)
    subwords = learn_subwords(sentences, lexicon, Granularity(3), Spelling())
    vocabulary = Vocabulary.build(lexicon, inventory).with_subwords(subwords, inventory)
    grammar = Grammar.build(estimate_unit_ngram(sentences, lexicon, subwords, 2), vocabulary)
    system = ctc_system(model(), vocabulary, grammar)
    assert system.vocabulary.words == vocabulary.words
    assert heard(system, "__B_A_L_L_A_B_|C'AB_").text == "ballab c'ab"


def test_capitals_and_small_letters_add_up_and_unused_punctuation_is_a_blank():
    system = system_of()
    assert heard(system, "__CAl,L_|C'AB,_").text == "call c'ab"
    scores = system.frame_scores(utterance(audio_of("__LL__")))
    assert scores.labels == ("<sil>", "<spn>", "'", "a", "b", "c", "l", "<sil>")
    assert scores.step_seconds == 0.02 and len(scores.values) == 6
    posteriors = (scores.values / system.model.score_scale).exp()
    assert (posteriors.sum(1) - posteriors[:, 1]).tolist() == pytest.approx([1] * 6, abs=1e-4)


def test_a_model_without_a_delimiter_parts_words_by_its_lexicon():
    assert heard(system_of(tokens="__ABCLl',"), "__CAB_BAL_LCAB__").text == "cab ball cab"


def test_a_letter_that_the_model_lacks_is_its_plainer_form_or_any_letter(caplog):
    system = system_of([*WORDS, "bál", "lxb"])
    assert heard(system, "__BAL_|LCB_").text == "bál lxb"
    assert "lacks" in caplog.text and "x" in caplog.text
    assert heard(system_of(["Bab", "cab"], spelling=Spelling(case="keep")), "_BAB_").text == "Bab"
    with pytest.raises(ComboError, match="lacks the letters"):
        system_of(["да", "нет", "a"])


def test_a_transcript_is_aligned_to_its_letters(system):
    samples = audio_of(CALL_A_CAB)
    timing = system.align_text(samples, "Call a cab!", sample_rate=RATE)
    assert timed(timing.words) == [("call", 4, 10), ("a", 14, 15), ("cab", 16, 21)]
    assert timed(timing.phones)[:3] == [("c", 4, 5), ("a", 5, 7), ("l", 7, 9)]
    unlisted = system.align_text(audio_of("____L_A__B_|____"), "lab", sample_rate=RATE)
    assert timed(unlisted.words) == [("lab", 4, 10)]


def test_speech_that_a_transcript_lacks_is_passed_over():
    spoken = ["_____C__A__L__L__|", "_B__'__B__'__|" * 6, "_C__A__B__|______"]
    timing = system_of().align_text(audio_of("".join(spoken)), "call cab", sample_rate=RATE)
    assert timed(timing.words) == [("call", 5, 15), ("cab", 103, 110)]
    assert len(timing.unaligned) == 1


def test_it_takes_new_words_and_a_grammar_and_is_saved(system, tmp_path):
    (tmp_path / "words").write_text("lab'a\n")
    (tmp_path / "grammar").write_text("call a cab\nball\n")
    combo.rebuild_graph(system, lexicon=tmp_path / "words").save(tmp_path / "new")
    new = combo.load(tmp_path / "new", engine=system.search.engine)
    assert fingerprint(new.model) == fingerprint(system.model)
    assert heard(new, "__LAB'A|CAB_").text == "lab'a cab"
    closed = combo.rebuild_graph(system, grammar=tmp_path / "grammar")
    fitting, other = (heard(closed, path).words for path in (CALL_A_CAB, "___C_'_C_'_C_'__"))
    assert min(word.confidence for word in fitting) > 0.9
    assert all(word.confidence < 0.1 for word in other)


def test_it_is_tuned_and_searched_and_gives_posteriors(system, tmp_path):
    cut = utterance(audio_of(CALL_A_CAB), "call a cab")
    assert system.tune([cut], lm_weights=[10, 12], insertion_penalties=[0]).after == 0
    posteriors = system.posteriors(cut)
    best = [posteriors.labels[column] for column in posteriors.values.argmax(1)]
    assert best[3:8] == ["<sil>", "c", "a", "<sil>", "l"]
    soundfile.write(tmp_path / "speech.wav", audio_of(CALL_A_CAB), RATE)
    (hit,) = combo.SearchIndex(system, tmp_path).search(["cab"])
    assert (hit.start, hit.end) == pytest.approx((0.32, 0.42))


def test_word_graphs_are_united(system):
    other = system_of(tokens="_|ACBLl',")  # It takes b for c.
    other.search = system.search
    assert heard(other, "__BAL_L|_").text == "call"
    for rescorer, text in enumerate(["ball", "call"]):
        union = WordGraphSystem([system, other], [rescorer], system.weights)
        assert heard(union, "__BAL_L|_").text == text
    assert heard(FusedSystem([system, system], GraphUnion()), CALL_A_CAB).text == "call a cab"


def test_a_union_takes_an_hmm_with_other_phones_and_refuses_other_words(tmp_path):
    hmm = combo.load(Path(__file__).parent.parent / "data" / "format-5" / "prior")
    hmm.grammar = hmm.weak_lm
    ctc = model("_|ABEHh',")._replace(posteriors=Loudness(MfccConfig(), hmm.sample_rate))
    union = unite_word_graphs([hmm, ctc_system(ctc, hmm.vocabulary, hmm.grammar)])
    union.save(tmp_path)
    union = combo.load(tmp_path)
    cut = utterance(audio_of("____A__B__|__B__A__B__|___", STEP // 2), sample_rate=RATE // 2)
    for shares, is_right in [([1, 1e-4], False), ([1e-4, 1], True)]:  # The HMM is a random one.
        union.shares = shares
        assert (union.transcribe(cut).text == "ab bab") == is_right
    with pytest.raises(ComboError, match="the same words"):
        unite_word_graphs([hmm, system_of()])
    with pytest.raises(ComboError, match="two or more"):
        unite_word_graphs([hmm])


def test_rescoring_gives_a_path_the_score_that_the_search_gave_it(system):
    def best_score(recogniser, path):
        (lattice,) = recogniser.lattices([utterance(audio_of(path))]).values()
        return lattice.acoustic_scores[lattice.best_path(system.weights)].sum()

    union, path = WordGraphSystem([system], [0], system.weights), "__BBAL_L_|C_BAB|_"
    assert best_score(union, path) == pytest.approx(best_score(system, path), abs=0.1)
    assert best_score(system, path) < -100
    assert best_score(union, "__ALL_|_") < -100 < best_score(union, "__AL_L_|_")


def test_a_sequence_loss_prefers_the_words_that_were_said():
    system = system_of()
    scores = system.frame_scores(utterance(audio_of(CALL_A_CAB))).values[None]
    loss = combo.LatticeFreeLoss(system, reduction="none")
    said, other = loss(
        scores.expand(2, -1, -1) / system.model.score_scale, [28, 28], ["call a cab", "ball a cab"]
    )
    assert 0 <= said < other
