"""``combo align``, and recordings of many minutes."""

import re
import shutil
from itertools import pairwise

import numpy as np
import pympi
import pysubs2
import pytest
import soundfile
from praatio.textgrid import openTextgrid

import combo
from combo.cli import align, transcribe
from combo.config.corpus import CorpusConfig
from combo.config.decoding import SearchConfig
from combo.config.verbs import AlignConfig, TranscribeConfig
from combo.language.lexicon import Pronunciation, grapheme_lexicon, read_lexicon, with_spelt_words
from combo.outputs.annotations import NO_TEXT
from combo.scoring.errors import count_errors
from tests.long_recordings import Sentence, join_sentences, write_transcript


@pytest.fixture
def run_align(demo_run, tmp_path):
    """Aligns ``tmp_path / "data"``, and gives the rows of the word and the phone CTM."""

    def run(split, engine="native", **more):
        corpus, out = CorpusConfig("folder", str(tmp_path / "data")), tmp_path / "out"
        checkpoint = str(demo_run / "systems" / "sat")
        settings = {"search": SearchConfig(engine), "corpus": corpus, "split": split}
        align.run(AlignConfig(checkpoint, device="cpu", out=str(out), **settings, **more))
        texts = ((out / f"{split}.{unit}.ctm").read_text() for unit in ("words", "phones"))
        return [[line.split() for line in text.splitlines()] for text in texts]

    return run


def test_words_and_phones_are_timed_and_any_text_stays_text(run_align, demo_root, tmp_path, engine):
    folder, audio = tmp_path / "data" / "test", min((demo_root / "test").rglob("*.wav"))
    folder.mkdir(parents=True)
    words, name = audio.with_suffix(".txt").read_text().split(), '../"a"=<script>'
    odd = [*words[:-1], 'x"y=<script>z']
    (folder / "wav.scp").write_text(f"r {audio}")
    (folder / "segments").write_text(f"good r 0 -1\n{name} r 0.05 -1\nshort r 0 0.1")
    texts = {"good": words, name: odd, "short": words}
    (folder / "text").write_text("\n".join(" ".join([key, *text]) for key, text in texts.items()))
    rows, phones = run_align("test", engine.name)

    assert [(row[0], row[4]) for row in rows] == [(k, w) for k in (name, "good") for w in texts[k]]
    lexicon = read_lexicon(demo_root / "lexicon.txt")
    spelt = [phone for word in words for phone in lexicon[word][0].phones]
    assert [row[4] for row in phones if row[0] == "good"] == spelt
    assert 0.1 < float(rows[-len(words)][2]) < 0.45  # the demo's first pause
    assert float(rows[-1][2]) + float(rows[-1][3]) <= soundfile.info(audio).duration
    assert "segments:3: short" in (tmp_path / "out" / "test.unaligned.txt").read_text()

    (odd_grid, _) = grids = sorted(tmp_path.rglob("*.TextGrid"))
    assert {grid.parent for grid in grids} == {tmp_path / "out" / "test-textgrids"}
    entries = openTextgrid(str(odd_grid), False).getTier("words").entries
    assert [entry.label for entry in entries] == odd
    assert entries[0].start == pytest.approx(0.05 + float(rows[0][2]))


def test_a_lexicon_of_letters_spells_new_words_and_any_other_does_not():
    letters, phones = grapheme_lexicon(["Tea"]), {"tea": [Pronunciation(("t", "i"))]}
    assert set(with_spelt_words(letters, ["eat", "toe", "[tea]"])) == {"Tea", "eat"}
    assert with_spelt_words(phones, ["it"]) == phones


@pytest.fixture
def long_recording(demo_root, tmp_path):
    """Four minutes in six voices, and the span and words of each sentence."""
    files = [
        path for split in ("dev", "test") for path in sorted(demo_root.glob(f"{split}/*/*.wav"))
    ]
    parts = [soundfile.read(path)[0] for path in files]
    (tmp_path / "data").mkdir()
    soundfile.write(tmp_path / "data" / "long.wav", np.concatenate(parts), 16000)
    spans = pairwise(np.cumsum([0, *map(len, parts)]) / 16000)
    texts = [path.with_suffix(".txt").read_text().split() for path in files]
    return tmp_path / "data" / "long.wav", list(zip(spans, texts, strict=True))


def test_a_long_recording_is_transcribed_in_pieces(demo_run, long_recording):
    audio, sentences = long_recording
    hypothesis = combo.load(demo_run / "systems" / "lda").transcribe(audio, nbest=3)
    said = [word for _, words in sentences for word in words]
    assert count_errors(said, hypothesis.text.split()).wer < 20
    assert all(a.end <= b.start + 1e-6 for a, b in pairwise(hypothesis.words))
    assert 0 <= soundfile.info(audio).duration - hypothesis.words[-1].end < 1
    assert len({hypothesis.text, *hypothesis.alternatives}) == 3


def test_a_long_recording_aligns_around_speech_that_its_transcript_lacks(run_align, long_recording):
    audio, sentences = long_recording
    transcribed = [
        (word, span) for span, words in sentences[8:40] + sentences[50:] for word in words
    ]
    audio.with_suffix(".txt").write_text(" ".join(word for word, _ in transcribed))
    rows, _ = run_align("all")
    assert [row[4] for row in rows] == [word for word, _ in transcribed]
    inside = [a <= float(row[2]) < b for row, (_, (a, b)) in zip(rows, transcribed, strict=True)]
    assert np.mean(inside) > 0.97


def test_nothing_that_aligns_is_an_error(run_align, demo_root, tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copy(min(demo_root.rglob("*.wav")), tmp_path / "data" / "a.wav")
    (tmp_path / "data" / "a.txt").write_text("take " * 200)
    with pytest.raises(combo.ComboError, match="Nothing in all aligns"):
        run_align("all")


def test_a_root_without_splits_is_aligned_whole(run_align, demo_root, tmp_path):
    (tmp_path / "data").mkdir()
    files = sorted(demo_root.glob("test/*/*.wav"))[:3]
    for path in files:
        shutil.copy(path, tmp_path / "data")
        shutil.copy(path.with_suffix(".txt"), tmp_path / "data")
    rows, _ = run_align("test")
    said = [(p.stem, word) for p in files for word in p.with_suffix(".txt").read_text().split()]
    assert [(row[0], row[4]) for row in rows] == said
    assert not (tmp_path / "out" / "test.unaligned.txt").read_text()


@pytest.fixture
def joined(demo_root, tmp_path):
    """Writes the test sentences that start within so many seconds as ``data/talk.wav``."""

    def join(seconds):
        (tmp_path / "data").mkdir()
        files = sorted(demo_root.glob("test/*/*.wav"))
        return join_sentences(files, tmp_path / "data" / "talk.wav", seconds)

    return join


def unaligned(tmp_path):
    lines = (tmp_path / "out" / "all.unaligned.txt").read_text()
    stretches = re.findall(r"talk, ([\d.]+) to ([\d.]+) s: (.*)", lines)
    return [(float(start), float(end), text) for start, end, text in stretches]


def assert_in_their_sentences(rows, sentences):
    said = [(word, sentence) for sentence in sentences for word in sentence.words]
    assert [row[4] for row in rows] == [word for word, _ in said]
    middles = [float(row[2]) + float(row[3]) / 2 for row in rows]
    assert all(s.start < time < s.end for time, (_, s) in zip(middles, said, strict=True))


@pytest.mark.parametrize(("seconds", "first", "end"), [(76, 30, 47), (12, 3, 7)])
def test_speech_that_the_text_lacks_is_passed_over_and_listed(
    run_align, joined, tmp_path, seconds, first, end
):
    sentences = joined(seconds)
    missing = [sentence for sentence in sentences if first <= sentence.start < end]
    transcribed = [sentence for sentence in sentences if sentence not in missing]
    write_transcript(tmp_path / "data" / "talk.txt", transcribed)
    assert_in_their_sentences(run_align("all")[0], transcribed)
    ((start, stop, text),) = unaligned(tmp_path)
    assert (start, stop) == pytest.approx((missing[0].start, missing[-1].end), abs=0.8)
    assert text == NO_TEXT


def test_text_that_is_not_spoken_is_skipped_and_listed(run_align, joined, tmp_path):
    sentences = joined(15)
    unspoken = Sentence(0, 0, ["white", "pin"] * 400)
    write_transcript(tmp_path / "data" / "talk.txt", [*sentences[:2], unspoken, *sentences[2:]])
    assert_in_their_sentences(run_align("all")[0], sentences)
    ((start, stop, text),) = unaligned(tmp_path)
    assert start <= sentences[2].start <= stop
    assert text.split() == unspoken.words


def test_files_of_recordings_and_their_ctm_count_from_the_recording(run_align, joined, tmp_path):
    sentences, data = joined(6), tmp_path / "data"
    (data / "wav.scp").write_text("talk talk.wav")
    for name, row in {"segments": "talk {0.start} {0.end}", "text": "{1}"}.items():
        lines = (f"u{n} {row.format(s, ' '.join(s.words))}" for n, s in enumerate(sentences))
        (data / name).write_text("\n".join(lines))
    rows, _ = run_align("all", format=["eaf", "srt"], times="recording")
    assert {row[0] for row in rows} == {"talk"}
    assert_in_their_sentences(rows, sentences)
    elan = pympi.Eaf(str(tmp_path / "out" / "all-recordings" / "talk.eaf"))
    spans = [(round(1000 * s.start), round(1000 * s.end), " ".join(s.words)) for s in sentences]
    assert elan.get_annotation_data_for_tier("utterances") == spans
    assert (tmp_path / "out" / "all-recordings" / "talk.srt").exists()


def test_transcribe_writes_subtitles_and_replaces_no_file_unasked(demo_run, joined, tmp_path):
    sentences, data = joined(8), str(tmp_path / "data")
    config = TranscribeConfig(str(demo_run / "systems" / "lda"), audio=data, format="srt", out=data)
    transcribe.run(config)
    cues = pysubs2.load(f"{data}/talk.srt")
    said = [word for sentence in sentences for word in sentence.words]
    assert count_errors(said, " ".join(cue.text for cue in cues).split()).wer < 25
    assert cues[-1].end / 1000 == pytest.approx(sentences[-1].end, abs=0.8)
    transcribe.run(config)
    (tmp_path / "data" / "talk.srt").write_text("corrected")
    with pytest.raises(combo.ComboError, match=r"talk\.srt: it has been changed"):
        transcribe.run(config)
