import logging
from itertools import pairwise

import numpy as np
import pytest
import soundfile
from lhotse import SupervisionSegment

import combo
from combo.audio.pieces import Pauses, Pieces, piece_of
from combo.audio.samples import speaker_of
from combo.features.speakers import with_speaker_clusters
from combo.graphs.grammar import Grammar
from combo.language.ngram_estimation import estimate_ngram
from combo.scoring.errors import score
from combo.system import recordings
from combo.system.given_audio import read_given_audio
from combo.system.phrase_ends import SentenceModel
from scripts.benchmarks.sounds import RATE, sound
from tests.system.samples import every_kind, sample
from tests.test_docs import run_page


def cut_of(samples):
    return read_given_audio(samples, RATE, None).whole_cuts()[0]


@pytest.fixture(scope="module")
def system(demo_run):
    return combo.load(demo_run / "systems" / "sat", "cpu")


@pytest.fixture(scope="module")
def programme(demo_root):
    """Return samples in which two people speak, with music between them, and what each says."""
    test = combo.load_corpus(name="demo", root=demo_root).test
    names = sorted(set(map(speaker_of, test)))
    first, second = (
        [cut for cut in test if speaker_of(cut) == name][:8] for name in (names[0], names[-1])
    )
    parts = [np.concatenate([cut.load_audio()[0] for cut in cuts]) for cuts in (first, second)]
    said = [" ".join(cut.supervisions[0].text for cut in cuts).split() for cuts in (first, second)]
    start = len(parts[0]) / RATE
    return np.concatenate([parts[0], sound("band", 15), parts[1]]), said, (start, start + 15)


@pytest.fixture(scope="module")
def heard(system, programme):
    return system.transcribe(programme[0], sample_rate=RATE, speakers=2)


def test_a_recording_gives_each_speakers_phrases_and_nothing_for_its_music(programme, heard):
    _, said, (start, end) = programme
    assert not [word for word in heard.words if start + 0.3 < word.start < end - 0.3]
    assert tuple(word for phrase in heard.phrases for word in phrase.words) == heard.words
    assert 8 <= len(heard.phrases) <= 32
    for name, words in zip(["speaker 1", "speaker 2"], said, strict=True):
        found = " ".join(phrase.text for phrase in heard.phrases if phrase.speaker == name)
        assert score({"": words}, {"": found.split()}).wer < 25


def test_lattices_and_posteriors_are_of_the_pieces_that_are_transcribed(system, programme):
    samples, _, (start, end) = programme
    (best,) = system.word_lattice(samples, sample_rate=RATE).nbest(1)
    assert best.text == system.transcribe(samples, sample_rate=RATE).text
    phones = system.posteriors(samples, sample_rate=RATE)
    in_music = (start + 1 < phones.times) & (phones.times < end - 1)
    assert in_music.sum() > 1200 and phones.values[in_music].argmax(1).unique().tolist() == [0]


def test_the_settings_of_phrases_change_no_words(system, programme, heard):
    short = combo.PhraseConfig(max_seconds=1.0)
    found = system.transcribe(programme[0], sample_rate=RATE, speakers=2, phrases=short)
    assert found.words == heard.words and len(found.phrases) > len(heard.phrases)
    assert all(len(p.words) == 1 or p.end - p.start <= 1.0 for p in found.phrases)


def test_the_page_prints_phrases(demo_run, demo_root, capsys):
    path = min((demo_root / "test").rglob("*.wav"))
    names = {"checkpoint": demo_run / "systems" / "sat", "path": path}
    run_page("recordings.md", names)
    assert capsys.readouterr().out.startswith("None ") and names["short"].phrases


@every_kind
def test_music_gives_no_words_with_any_checkpoint(name, caplog):
    with caplog.at_level(logging.INFO, "combo"):
        found = sample(name).transcribe(sound("piano", 3), sample_rate=RATE)
    assert found.words == found.phrases == () and "find_speech=false" in caplog.text


def test_a_cut_with_a_transcript_is_decoded_whole_and_so_is_any_without_find_speech():
    system, cut = sample("1/single"), cut_of(sound("piano", 3))
    unfiltered = system.transcribe(cut, find_speech=False)
    cut.supervisions = [SupervisionSegment(cut.id, cut.id, 0, cut.duration, text="")]
    assert unfiltered.words and system.transcribe_cuts([cut])[cut.id] == unfiltered


def test_for_a_closed_grammar_a_recording_is_one_sentence_across_its_pauses(programme):
    samples = programme[0]
    (cut,) = sample("2/closed-grammar")._divide([cut_of(samples)])
    assert [piece.duration for piece in cut.pieces] == [pytest.approx(len(samples) / RATE, abs=1)]


def test_a_long_cut_of_noise_has_no_pieces_and_an_empty_hypothesis(tmp_path):
    soundfile.write(tmp_path / "wind.wav", np.tile(sound("wind", 19), 10), RATE)
    (cut,) = read_given_audio(tmp_path / "wind.wav", None, None).whole_cuts()
    assert recordings.split_long_cuts([cut]) == []
    assert recordings.join_piece_hypotheses({}, [cut])[cut.id].words == ()
    gaps = Pieces(cut, []).gaps
    assert sum(gap.duration for gap in gaps) == pytest.approx(190) and len(gaps) == 4


def turns_of(whole, edges, speakers):
    pieces = [piece_of(whole, *span) for span in pairwise(edges)]
    names = {piece.id: name for piece, name in zip(pieces, speakers, strict=True)}
    return with_speaker_clusters(pieces, names)


def test_no_group_is_over_the_limit_and_a_speaker_stays_together_where_possible(monkeypatch):
    whole = cut_of(np.zeros(RATE, np.float32))
    pieces = turns_of(whole, range(0, 130, 10), "abacabaaaaaa")
    monkeypatch.setattr(recordings, "_GROUP_SECONDS", 50.0)
    groups = recordings.decoding_groups([Pieces(whole, pieces)])
    assert ["".join(map(speaker_of, group)) for group in groups] == ["aaaaa", "aaaa", "bbc"]
    utterances = [Pieces(piece, [piece]) for piece in pieces]
    assert list(recordings.decoding_groups(utterances)) == [pieces]


def test_a_change_of_speaker_moves_to_a_pause_and_a_short_turn_without_one_is_dropped():
    whole = cut_of(np.zeros(RATE, np.float32))
    pauses = Pauses(np.array([2.7, 3.4, 5.6]), np.array([10.0, 10.5, 8.0]))
    cut = Pieces(whole, [piece_of(whole, 0, 6), piece_of(whole, 6, 16)], pauses)
    turns = recordings._changing_at_pauses(turns_of(whole, [0, 3, 5.5, 6, 10, 16], "ababa"), cut)
    found = [(turn.start, round(turn.end, 3), speaker_of(turn)) for turn in turns]
    assert found == [(0, 3.4, "a"), (3.4, 6, "b"), (6, 10, "b"), (10, 16, "a")]


def test_the_language_model_knows_where_its_sentences_end():
    vocabulary = sample("1/single").vocabulary
    ngram = estimate_ngram([["a", "ab", "bab"]] * 20, ["a", "ab", "bab"], 3)
    model = SentenceModel(Grammar.build(ngram, vocabulary), vocabulary)
    log_odds = model.end_log_odds(["a", "ab", "bab", "a", "ab"])
    assert (log_odds > 0).tolist() == [False, False, True, False]
    assert len(model.end_log_odds([])) == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"speakers": 0}, "number of people"),
        ({"speakers": "two"}, "number of people"),
        ({"speakers": 2, "speaker": combo.Speaker()}, "leave out speaker or speakers"),
        ({"find_speech": "no"}, "True or False"),
        ({"phrases": {"pause": 1.0}}, "PhraseConfig"),
    ],
)
def test_a_wrong_setting_is_refused_with_what_is_wanted(settings, message):
    with pytest.raises(combo.ComboError, match=message):
        sample("1/single").transcribe(np.zeros(RATE), sample_rate=RATE, **settings)
