import subprocess
import sys

import av
import numpy as np
import pytest
import soundfile

from combo.audio.samples import read_audio
from combo.common.errors import ComboError
from combo.corpus.bare_audio import cuts_from_audio
from tests.media_files import chirp, decode_whole, write_media


def samples_of(path):
    (cut,) = cuts_from_audio(path)
    return read_audio(cut, cut.sampling_rate)


def variable_bitrate_mp3(path, seconds, **options):
    """Its start takes the most bits, so a length that is guessed from there is too short."""
    sound = chirp(seconds)
    sound[:16000] = np.random.default_rng(0).normal(0, 0.2, 16000)
    with av.open(str(path), "w", format="mp3", options=options) as container:
        track = container.add_stream("libmp3lame", rate=16000, layout="mono")
        track.codec_context.options = {"flags": "+qscale", "global_quality": "472"}
        frame = av.AudioFrame.from_ndarray(sound[None], "flt", "mono")
        frame.sample_rate, frame.pts = 16000, 0
        container.mux([*track.encode(frame), *track.encode(None)])
    return path


@pytest.mark.parametrize(("name", "seconds"), [("a.mp3", 60), ("a.mp3", 5), ("misnamed.wav", 5)])
def test_an_mp3_file_that_states_no_length_is_read_to_its_end(files, caplog, name, seconds):
    path = variable_bitrate_mp3(files.path(name), seconds, write_xing="0")
    assert soundfile.info(path).duration < 0.9 * seconds
    np.testing.assert_array_equal(samples_of(path), decode_whole(path))
    assert len(samples_of(path)) >= seconds * 16000 and "flaw" not in caplog.text


@pytest.mark.parametrize("name", ["a.mp3", "a.ogg", "a.opus"])
def test_files_that_were_joined_end_to_end_are_all_read(files, name):
    parts = []
    for seconds in (2, 3):
        options = {"format": "OGG", "subtype": "OPUS"} if name == "a.opus" else {}
        soundfile.write(path := files.path(name), chirp(seconds), 16000, **options)
        parts.append(path.read_bytes())
    (cut,) = cuts_from_audio(files.write(name, b"".join(parts)))
    assert cut.duration == pytest.approx(5, abs=0.25)


@pytest.mark.parametrize("name", ["a.webm", "a.mka"])
def test_lost_packets_do_not_make_later_speech_early(files, name):
    sound = np.zeros(60 * 48000)
    sound[55 * 48000 :][:48000] = chirp(1, 48000)

    def lose_one_a_second(time):
        return None if 0.5 <= time % 1 < 0.52 else 0

    path = write_media(files.path(name), sound, "libopus", 48000, shift=lose_one_a_second)
    assert len(decode_whole(path)) < 59 * 48000
    assert np.argmax(abs(samples_of(path)) > 0.1) / 48000 == pytest.approx(55, abs=0.005)


def test_jitter_in_the_times_of_packets_puts_no_silence_into_speech(files):
    def jitter(time):
        return (0, 0.018, 0.036, 0.018)[round(time * 50) % 4] if 1 < time < 2.98 else 0

    path = write_media(files.path("a.webm"), chirp(4, 48000), "libopus", 48000, shift=jitter)
    np.testing.assert_array_equal(samples_of(path), decode_whole(path))


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT", "ULAW"])
@pytest.mark.parametrize("size", [0, 12000, 10**9, 2**30 - 1, 2_000_000_000, 2**31 - 1])
def test_a_wav_file_whose_header_was_never_finished_is_read_whole(files, subtype, size):
    soundfile.write(path := files.path("a.wav"), chirp(3), 16000, subtype)
    whole, data = samples_of(path), bytearray(path.read_bytes())
    offset = data.index(b"data") + 4
    data[offset : offset + 4] = size.to_bytes(4, "little")
    for riff_size in (data[4:8], (offset - 4 + size).to_bytes(4, "little"), bytes(4)):
        data[4:8] = riff_size
        (cut,) = cuts_from_audio(files.write("b.wav", bytes(data)))
        np.testing.assert_array_equal(read_audio(cut, 16000), whole)
        np.testing.assert_array_equal(read_audio(cut.truncate(offset=2), 16000), whole[32000:])


@pytest.mark.parametrize("head", [b"iXML" + (9000).to_bytes(4, "little"), b"ID3\3\0\0\0\0"])
@pytest.mark.parametrize("frames", [0, 16000])
def test_metadata_after_the_samples_of_a_wav_file_is_not_sound(files, head, frames):
    soundfile.write(path := files.path("a.wav"), chirp(1)[:frames], 16000)
    path.write_bytes(path.read_bytes() + head + b"x" * 9000)
    assert len(samples_of(path)) == frames


@pytest.mark.parametrize(
    ("format", "codec"),
    [
        *((format, "pcm_s16be") for format in ("aiff", "au", "caf")),
        *((format, "pcm_s16le") for format in ("wav", "w64")),
        ("flac", "flac"),
    ],
)
def test_a_file_that_was_written_to_a_pipe_is_read_whole(files, format, codec):
    class Pipe:
        data = b""

        def write(self, data):
            self.data += data

    with av.open(pipe := Pipe(), "w", format=format) as container:
        track = container.add_stream(codec, rate=16000, layout="mono")
        frame = av.AudioFrame.from_ndarray(chirp(2)[None], "flt", "mono")
        frame.sample_rate, frame.pts = 16000, 0
        container.mux([*track.encode(frame), *track.encode(None)])
    samples = samples_of(files.write(f"a.{format}", pipe.data))
    np.testing.assert_allclose(samples, chirp(2), atol=1e-4)


@pytest.mark.parametrize("name", ["a.wav", "a.mka"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_file_of_nans_is_listed_as_unreadable(files, caplog, name, value):
    write_media(files.path(f"train/{name}"), np.full(16000, value), "pcm_f32le")
    files.write("train/a.txt", "yes")
    for other in ("train/b", "dev/c", "test/d"):
        files.spoken(other, "yes")
    assert [cut.id for cut in files.split("train")] == ["b"]
    assert f"{name}: cannot be read as audio (100% of its samples are NaN" in caplog.text
    with pytest.raises(ComboError, match="NaN"):
        cuts_from_audio(files.path(f"train/{name}"))


def test_a_few_nans_become_silence_with_a_warning(files, caplog):
    sound = chirp(1)
    sound[100:110] = np.nan
    soundfile.write(path := files.path("a.wav"), sound, 16000, "FLOAT")
    np.testing.assert_array_equal(samples_of(path), np.nan_to_num(sound))
    assert "a.wav (a few samples are NaN" in caplog.text


def test_wav_flac_and_vorbis_are_read_without_importing_ffmpeg(files):
    for name in ("a.wav", "b.flac", "c.ogg"):
        files.tone(name)
    data = files.path("a.wav").read_bytes()
    files.write("d.wav", data[:40] + bytes(4) + data[44:])
    program = (
        "import sys; from combo.corpus.bare_audio import cuts_from_audio; "
        "assert [cut.duration for cut in cuts_from_audio(sys.argv[1])] == [1] * 4; "
        "assert 'av' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, files.root], check=True)
