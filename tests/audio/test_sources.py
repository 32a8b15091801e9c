import numpy as np
import pytest
import soundfile

from combo.audio.samples import read_audio
from combo.common.errors import ComboError
from combo.corpus.bare_audio import cuts_from_audio
from tests.media_files import chirp, write_media


def test_phone_recordings_and_videos_are_read_alone_and_in_a_folder(files):
    write_media(files.path("test/a.m4a"), chirp(1), "aac")
    write_media(files.path("test/b.WEBM"), chirp(1, 48000), "libopus", 48000, format="webm")
    write_media(files.path("test/c.mov"), chirp(1), "aac", video=True)
    alone = [cuts_from_audio(path)[0] for path in sorted((files.root / "test").iterdir())]
    for name in "abc":
        files.write(f"test/{name}.txt", "yes")
    for cuts in (alone, cuts_from_audio(files.root / "test"), files.split("test")):
        assert [cut.id for cut in cuts] == ["a", "b", "c"]
        for cut in cuts:
            assert np.corrcoef(read_audio(cut, 16000)[:16000], chirp(1))[0, 1] > 0.98


@pytest.mark.parametrize(("name", "rate"), [("a.wav", 16000), ("a.aiff", 44100), ("a.nist", 8000)])
def test_audio_that_lacks_its_last_70_ms_is_read_with_a_warning(files, caplog, name, rate):
    soundfile.write(path := files.path(f"test/{name}"), chirp(2, rate), rate, "PCM_16")
    whole = soundfile.read(path, dtype="float32")[0]
    path.write_bytes(path.read_bytes()[: -2 * round(0.07 * rate)])
    files.write("test/a.txt", "yes")
    (cut,) = files.split("test")
    np.testing.assert_array_equal(read_audio(cut, rate), whole[: round(1.93 * rate)])
    assert f"{name} (truncated: it lacks its last 70 ms)" in caplog.text


@pytest.mark.parametrize(("seconds", "lost"), [(2, 0.3), (0.1, 0.07), (60, 1.5)])
def test_a_larger_loss_is_refused(files, seconds, lost):
    path = files.tone("a.wav", seconds)
    path.write_bytes(path.read_bytes()[: -2 * round(lost * 16000)])
    with pytest.raises(ComboError, match=r"a\.wav: the audio is truncated"):
        cuts_from_audio(path)


def test_a_sound_mp3_file_gets_no_complaint_from_its_decoder(files, capfd):
    noise = np.random.default_rng(0).normal(0, 0.1, 96000)
    soundfile.write(path := files.path("a.mp3"), noise, 16000)
    (cut,) = cuts_from_audio(path)
    assert len(read_audio(cut.truncate(offset=4), 16000)) == 32000
    assert not capfd.readouterr().err


@pytest.mark.parametrize("bits", [15, 23, 31])
def test_floats_on_the_scale_of_integers_are_rescaled_with_a_warning(files, caplog, bits):
    sound = np.concatenate([chirp(1) / 2**bits, chirp(1)])  # the first second stays below 1
    soundfile.write(path := files.path("a.wav"), sound * 2.0**bits, 16000, "FLOAT")
    (cut,) = cuts_from_audio(path)
    np.testing.assert_array_equal(read_audio(cut, 16000), sound)
    np.testing.assert_array_equal(read_audio(cut.truncate(duration=0.5), 16000), sound[:8000])
    assert f"a.wav (floats on the scale of integers, divided by {2**bits})" in caplog.text


def test_a_recorder_s_floats_that_pass_full_scale_are_not_rescaled(files, caplog):
    soundfile.write(path := files.path("a.wav"), 4 * chirp(1), 16000, "FLOAT")
    samples = read_audio(cuts_from_audio(path)[0], 16000)
    np.testing.assert_array_equal(samples, (4 * chirp(1)).clip(-1, 1))
    assert "flaw" not in caplog.text


def test_spans_of_an_ogg_file_are_the_same_in_any_order_and_follow_a_new_file(tmp_path, random):
    for seconds in (4, 30):
        soundfile.write(tmp_path / "new.ogg", chirp(seconds), 16000)
        path = (tmp_path / "new.ogg").replace(tmp_path / "a.ogg")
        whole, (cut,) = soundfile.read(path, dtype="float32")[0], cuts_from_audio(path)
        for start in [*random.permutation(2 * seconds), *range(0, 2 * seconds, 2)]:
            span = read_audio(cut.truncate(offset=start / 2, duration=0.5), 16000)
            np.testing.assert_array_equal(span, whole[8000 * start :][:8000])
