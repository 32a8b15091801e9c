import numpy as np
import pytest
import soundfile

from combo.audio.samples import audio_fingerprints, read_audio, speaker_of
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_corpus


def test_only_train_is_copied_and_a_faster_copy_is_shorter_and_higher(tmp_path):
    for split in ("train", "dev", "test"):
        (folder := tmp_path / split / "anna").mkdir(parents=True)
        soundfile.write(folder / "a.wav", 0.5 * np.sin(np.arange(8000) * 2 * np.pi / 8), 8000)
        (folder / "a.txt").write_text("hello")
    corpus = load_corpus(CorpusConfig("folder", str(tmp_path), speeds=[0.8, 1.25]))
    assert (len(corpus.dev), len(corpus.test)) == (1, 1)
    assert (
        len(set(map(speaker_of, corpus.train))) == len(set(audio_fingerprints(corpus.train))) == 3
    )
    for cut, speed in zip(corpus.train, (1, 0.8, 1.25), strict=True):
        samples = read_audio(cut, 8000)
        hertz = np.abs(np.fft.rfft(samples)).argmax() * 8000 / len(samples)
        assert (len(samples), hertz) == pytest.approx((8000 / speed, 1000 * speed), abs=2)
        assert cut.supervisions[0].text == "hello"


@pytest.mark.parametrize("speeds", [[1.0], [0.9, 0.9], [0.0], [float("nan")]])
def test_speeds_that_make_no_sense_are_refused(speeds):
    with pytest.raises(ComboError, match=r"corpus\.speeds"):
        CorpusConfig(speeds=speeds)
