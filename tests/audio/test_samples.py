import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
from lhotse import Recording

from combo.audio.samples import audio_fingerprints, read_audio, speaker_of
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.loading import load_corpus


def cut_of(path, channel=0):
    (cut,) = cuts_from_audio(path, channel)
    return cut


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("a.wav", {"subtype": s}) for s in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "ULAW")),
        *((name, {}) for name in ("a.flac", "a.ogg", "a.mp3")),
        ("a.sph", {"format": "NIST"}),
        ("a.wav", {"rate": 44100}),
        ("a.wav", {"rate": 8000}),
    ],
)
def test_every_format_and_rate_gives_the_same_tone(files, pitch, name, options):
    samples = read_audio(cut_of(files.tone(name, **options)), 16000)
    assert (samples.dtype, samples.shape, pitch(samples)) == (np.float32, (16000,), 440)
    assert samples.std() == pytest.approx(0.5 / 2**0.5, rel=0.05)


def test_an_odd_rate_is_resampled_closely(files):
    samples = read_audio(cut_of(files.tone("a.wav", rate=22051)), 16000)
    expected = read_audio(cut_of(files.tone("b.wav")), 16000)
    np.testing.assert_allclose(samples[100:15900], expected[100:15900], atol=0.01)


def test_upsampling_gets_a_warning(files, caplog):
    read_audio(cut_of(files.tone("a.wav", rate=7000)), 16000)
    assert "7000 Hz lacks" in caplog.text


def test_the_channel_is_chosen(files, pitch):
    path = files.tone("a.wav", pitches=(440, 880))
    assert [pitch(read_audio(cut_of(path, channel), 16000)) for channel in (0, 1)] == [440, 880]
    with pytest.raises(ComboError, match="no channel 2"):
        cut_of(path, 2)


def test_a_mono_file_gives_its_one_channel_with_a_warning(files, caplog):
    assert cut_of(files.tone("a.wav"), 1).channel == 0
    assert "Not read from channel 1" in caplog.text


@pytest.mark.parametrize("rate", [16000, 48000])
@pytest.mark.parametrize("samples", [[], [0.0] * 9, [np.nan, np.inf, 0] + [-3e38, 3e38] * 198])
def test_odd_samples_come_out_finite_and_in_range(files, samples, rate):
    soundfile.write(files.path("a.wav"), np.array(samples), rate, subtype="FLOAT")
    result = read_audio(cut_of(files.path("a.wav")), 16000)
    assert len(result) == len(samples) * 16000 // rate
    assert (np.abs(result) <= 1).all()


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.ogg", "a.aiff", "a.mp3", "a.nist"])
def test_truncated_audio_is_refused_by_name(files, name):
    path = files.path(name)
    soundfile.write(path, np.random.default_rng(0).normal(0, 0.1, 80000), 16000)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(ComboError, match=f"{name}: the audio is truncated"):
        cut_of(path)


def test_a_streamed_wav_header_is_no_truncation(files):
    data = files.tone("a.wav").read_bytes()
    assert cut_of(files.write("a.wav", data[:40] + b"\xff" * 4 + data[44:])).duration == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "empty"), ("words", "as audio"), ("version https://git-lfs.github.com", "LFS")],
)
def test_audio_that_turns_unreadable_is_named(files, content, cause):
    cut = cut_of(files.tone("a.wav"))
    files.write("a.wav", content)
    with pytest.raises(ComboError, match=rf"a\.wav: .*{cause}"):
        read_audio(cut, 16000)


def test_a_users_own_cuts_read_as_lhotse_reads_them_from_any_thread(files):
    whole = Recording.from_file(files.tone("a.flac")).to_cut()
    cuts = [whole.truncate(offset=0.3, duration=0.5), whole.perturb_volume(0.5), whole.pad(1.5)]
    with ThreadPoolExecutor(3) as pool:
        for cut, samples in zip(cuts, pool.map(read_audio, cuts, [16000] * 3), strict=True):
            np.testing.assert_array_equal(samples, cut.load_audio()[0])
    assert len(set(audio_fingerprints([whole, *cuts]))) == 4


def test_fingerprints_follow_content_and_not_location(files):
    path = files.tone("a.wav", pitches=(440, 880))
    moved = shutil.copy(path, files.path("elsewhere/b.wav"))
    before = audio_fingerprints([cut_of(path), cut_of(moved), cut_of(path, 1)])
    assert before[0] == before[1] != before[2]
    assert audio_fingerprints([cut_of(files.tone("a.wav", pitches=(441, 880)))]) != before[:1]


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
