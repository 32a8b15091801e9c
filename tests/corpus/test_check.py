"""What ``combo check`` reports on a corpus."""

import numpy as np
import pytest
import soundfile

from combo.cli import check
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.config.verbs import CheckConfig


def run_check(files):
    check.run(CheckConfig(CorpusConfig("folder", str(files.root))))


def test_a_sound_corpus_passes_with_its_sizes_and_notes(small, capsys):
    small.spoken("train/bob/b2", "no", seconds=34, rate=8000)
    soundfile.write(small.path("test/dan/d1.wav"), np.sign(np.sin(np.arange(16000))), 16000)
    run_check(small)
    printed = " ".join(capsys.readouterr().out.split())
    assert "train 3 2 0.01 5 0.00% 16000 Hz (2), 8000 Hz (1) dev 1 1 0.00 2 50.00%" in printed
    assert "full scale (1): d1 (100%)" in printed and "recognised (1): never" in printed


def test_every_fault_is_listed_once_with_its_line_and_no_pipe_runs(small, capsys, monkeypatch):
    monkeypatch.chdir(small.root)
    lost = [f"lost{number}" for number in range(12)]
    small.tone("a.wav")
    scp = ["a a.wav", "a a.wav", "piped touch ran |", "fast a.wav", *(f"{n} {n}.wav" for n in lost)]
    small.write("train/wav.scp", "\n".join(scp))
    texts = ["a no", "piped no", "fast" + " no" * 20, *(f"{name} no" for name in lost)]
    small.write("train/text", "\n".join(texts))
    small.write("dev/cleo/c1.txt", b"caf\xe9")
    small.write("test/dan/d1.wav", "broken")
    small.write("lm.arpa", "\\data\\\nngram 1=2\n")
    with pytest.raises(ComboError, match=r"stop a run: 5\. .*: 13\."):
        run_check(small)
    printed = capsys.readouterr().out
    for place in [*(f"wav.scp:{n}: " for n in range(2, 17)), "c1.txt:1: ", "lm.arpa: "]:
        assert printed.count(place) == 1, place
    assert "fast is too short" in printed and not (small.root / "ran").exists()


def test_a_file_that_looks_like_data_and_is_not_read_is_listed(small, capsys):
    small.write("older/session.eaf", "<ANNOTATION_DOCUMENT/>")
    run_check(small)
    assert "session.eaf" in capsys.readouterr().out


def test_a_fault_that_training_would_skip_still_fails_the_check(small):
    small.tone("train/bob/blank.wav")
    small.write("train/bob/blank.txt", ".")
    with pytest.raises(ComboError, match=r"stop a run: 0\. .*: 1\."):
        run_check(small)
