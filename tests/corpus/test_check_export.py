"""The Kaldi data directories that ``combo check`` writes, read back as a corpus."""

import shutil
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from lhotse import CutSet, Recording, SupervisionSegment

from combo.audio.samples import read_audio, speaker_of
from combo.cli import check
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.config.verbs import CheckConfig
from combo.corpus.loading import load_corpus, load_split
from combo.language.lexicon import read_lexicon


@pytest.fixture
def out(tmp_path):
    return tmp_path / "as read"


def write(files, out, **settings):
    check.run(CheckConfig(CorpusConfig("folder", str(files.root), **settings), str(out)))


def lines(path):
    return path.read_text().splitlines()


def described(cuts):
    return [
        (cut.id, speaker_of(cut), cut.supervisions[0].text, read_audio(cut, 16000).tobytes())
        for cut in cuts
    ]


def test_one_utterance_in_a_root_is_written_as_all(files, out, capsys):
    audio = files.spoken("u1", "One, two! One", seconds=1.5)
    write(files, out)
    assert {path.name: lines(path) for path in (out / "all").iterdir()} == {
        "text": ["u1 One two One"],
        "utt2spk": ["u1 u1"],
        "wav.scp": [f"u1 {audio}"],
        "segments": ["u1 u1 0 1.5"],
    }
    assert lines(out / "lexicon.txt") == ["One\to n e", "two\tt w o"]
    printed = capsys.readouterr().out
    assert "o (3), e (2), n (2), t (1), w (1)" in printed and "Words were changed" in printed
    again = load_split(CorpusConfig("folder", str(out)), "all", [])
    assert described(again) == described(files.split("all", ["One"]))


def test_the_output_reads_back_as_the_same_corpus(files, out):
    noise = np.random.default_rng(0).normal(0, 0.1, (4 * 44100, 2))
    soundfile.write(audio := files.path("two channels.flac"), noise, 44100)
    files.write("train/wav.scp", f"r {audio}\np cat '{audio}' |")
    spans = [f"{'rp'[n % 2]} {0.005 + 0.3331 * n} {1.4 + n**1.2 / 6} {n // 5}" for n in range(10)]
    files.write("train/segments", "\n".join(f"u{n} {span}" for n, span in enumerate(spans)))
    files.write("train/text", "\n".join(f"u{n} Yes, [cough] no {n}" for n in range(10)))
    files.write("train/utt2spk", "\n".join(f"u{n} s{n // 2}" for n in range(9)))
    files.spoken("test/dan/d1", "")
    files.write("lexicon.txt", "YES 0.5 1 2\nYES 1 j 2\nNO 1 n o\nMR. 1 m")
    write(files, out, allow_pipes=True)
    before = files.corpus(allow_pipes=True)
    after = load_corpus(CorpusConfig("folder", str(out), allow_pipes=True))
    assert len(lines(out / "train/text")) == len(before.train) < 10
    assert after.lexicon == before.lexicon
    for split in ("train", "dev", "test"):
        assert described(getattr(after, split)) == described(getattr(before, split))


@pytest.mark.parametrize("folder", ["", "train/"])
def test_what_a_run_holds_out_is_written_apart_from_train(files, out, folder):
    for number, word in enumerate(
        ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]
    ):
        files.spoken(f"{folder}s{number // 2}/u{number}", 2 * word, pitches=(200 + 50 * number,))
    write(files, out, hours=4 / 3600)
    before = files.corpus(hours=4 / 3600)
    for split in ("train", "dev", "test"):
        written = [line.split()[0] for line in lines(out / split / "text")]
        assert written == [cut.id for cut in getattr(before, split)]
    assert read_lexicon(out / "lexicon.txt") == before.lexicon and len(before.lexicon) == 4


def test_names_lose_their_spaces_and_stay_apart(files, out, capsys):
    for name in ("Ana María/a b", "Ana María/a_b", "Ana_María/c", "Bo/line\nbreak"):
        files.spoken(f"test/{name}", "yes")
    with suppress(ComboError):  # there is no train
        write(files, out)
    expected = ["a_b Ana_María-2", "a_b-2 Ana_María-2", "c Ana_María", "line_break Bo"]
    assert lines(out / "test/utt2spk") == expected
    assert "a b → a_b-2" in capsys.readouterr().out
    assert len(load_split(CorpusConfig("folder", str(out)), "test", [])) == 4


def test_audio_that_lhotse_perturbs_is_written_out(small, out):
    cut = Recording.from_file(small.tone("a.wav")).to_cut()
    cut.supervisions = [SupervisionSegment("../a", "a", 0.25, 0.5, text="no")]
    shutil.rmtree(small.root / "test")
    CutSet.from_cuts([cut.perturb_speed(1.1)]).to_file(small.path("test/cuts.jsonl"))
    write(small, out)
    again = load_split(CorpusConfig("folder", str(out)), "test", [])
    assert described(again) == described(small.split("test"))
    assert len(list((out / "test/audio").iterdir())) == 1


def test_a_corpus_with_faults_is_written_as_far_as_it_is_read(small, out):
    small.write("test/dan/d1.wav", "broken")
    small.spoken("test/dan/d2", "no")
    small.write("lm.arpa", "broken")
    with pytest.raises(ComboError, match="stop a run: 2"):
        write(small, out)
    assert lines(out / "test/text") == ["d2 no"] and len(lines(out / "train/text")) == 2


@pytest.mark.parametrize("entries", ["a 1 2\nb 1\n", "word p r o n\nit's i t\nso: s oː\n"])
def test_a_lexicon_reads_back_whatever_its_phones(small, out, entries):
    path = small.write("lexicon.txt", f"no 1 o\n{entries}")
    write(small, out, lexicon_probabilities=False)
    assert read_lexicon(out / "lexicon.txt") == read_lexicon(path, probabilities=False)


def test_the_corpus_is_never_written_over(small, out):
    lexicon = small.write("mine/lexicon.txt", "no n o")
    out.mkdir()
    (out / "train").symlink_to(small.root / "train")
    for place in (small.root, out, lexicon.parent):
        with pytest.raises(ComboError, match="would write over the corpus"):
            write(small, place, lexicon=str(lexicon))
    assert lexicon.read_text() == "no n o" and not (small.root / "train/text").exists()
