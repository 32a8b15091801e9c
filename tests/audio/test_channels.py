import numpy as np
import pytest
import soundfile

from combo.audio.samples import read_audio
from combo.corpus.bare_audio import cuts_from_audio
from tests.media_files import chirp

TIMES = np.arange(64000) / 16000
SPEECH = chirp(4) * (TIMES % 0.5 < 0.3)
NO_SPEECH = {
    "zeros": 0 * TIMES,
    "offset": 0 * TIMES + 0.2,
    "hiss": np.random.default_rng(0).normal(0, 0.01, 64000),
    "hum": 0.2 * np.sin(2 * np.pi * 50 * TIMES),
    "leak": 0.02 * SPEECH,
}


def stereo(files, name, left, right):
    soundfile.write(files.path(name), np.stack([left, right], 1), 16000, "FLOAT")
    return files.path(name)


@pytest.mark.parametrize("left", NO_SPEECH)
def test_speech_on_the_right_only_is_trained_on_and_transcribed(files, caplog, left):
    path = stereo(files, "train/a.wav", NO_SPEECH[left], SPEECH)
    files.write("train/a.txt", "yes")
    files.spoken("dev/b", "yes")
    files.spoken("test/c", "yes")
    for (cut,) in (files.corpus().train, cuts_from_audio(path)):
        np.testing.assert_array_equal(read_audio(cut, 16000), SPEECH)
    assert "almost silent, so another is read (1): a (channel 1)" in caplog.text


def test_the_first_channel_stays_when_it_is_only_quieter(files, caplog):
    (cut,) = cuts_from_audio(stereo(files, "a.wav", 0.2 * SPEECH, SPEECH))
    assert cut.channel == 0 and "channel" not in caplog.text


def test_a_silent_channel_that_the_user_chose_is_read_and_named(files, caplog):
    (cut,) = cuts_from_audio(stereo(files, "a.wav", NO_SPEECH["zeros"], SPEECH), channel=0)
    assert cut.channel == 0 and "a.wav (channel 0; try 1)" in caplog.text


def test_each_turn_of_a_call_is_read_from_its_own_side(files, caplog):
    path = stereo(files, "call.wav", SPEECH * (TIMES < 2), SPEECH * (TIMES >= 2))
    files.write("test/wav.scp", "call call.wav")
    files.write("test/segments", "a call 0 2\nb call 2 4\nc call 2 4 0")
    files.write("test/text", "a hello\nb yes\nc")
    assert [cut.channel for cut in files.split("test")] == [0, 1, 0]
    assert cuts_from_audio(path)[0].channel == 0
    assert "another has other speech (1): call" in caplog.text
