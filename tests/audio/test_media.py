import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

from combo.audio import decoded, sound_files, sources
from combo.audio.samples import read_audio
from combo.audio.sources import file_source
from combo.common.errors import ComboError, Faults
from combo.corpus.utterances import ListedUtterance, audio_cuts, check_split
from tests.media_files import chirp, decode_whole, write_media


def cut_of(path, channel=None):
    (cut,) = audio_cuts([ListedUtterance("u", str(path), file_source(path))], channel)
    return cut


def segments_of(path, spans):
    source = file_source(path)
    listed = [ListedUtterance(f"{s}", "x", source, "a", None, "r", s, e) for s, e in spans]
    faults = Faults()
    cuts = check_split(listed, "train", None, faults)
    assert not faults.found and len(cuts) == len(spans)
    return cuts


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.m4a", "aac", {}),
        ("a.m4a", "alac", {}),
        ("a.webm", "libopus", {"rate": 48000}),
        ("a.webm", "libopus", {"rate": 48000, "options": {"live": "1"}}),  # as browsers record
        ("a.mov", "pcm_s16be", {"video": True}),
        ("a.mp4", "aac", {"video": True, "rate": 44100}),
        ("a.mkv", "flac", {"video": True}),
        ("a.wav", "g722", {}),
        ("misnamed.mp3", "aac", {"format": "mp4"}),
        ("http: a%d.m4a", "aac", {}),
    ],
)
def test_a_container_gives_the_sound_that_went_in(files, caplog, name, codec, options):
    path = write_media(files.path(name), chirp(2, options.get("rate", 16000)), codec, **options)
    samples = read_audio(cut_of(path), 16000)
    assert 32000 <= len(samples) < 33100
    lag = 22 * (codec == "g722")  # the delay of its filters
    assert np.corrcoef(samples[lag:32000], chirp(2)[: 32000 - lag])[0, 1] > 0.98
    assert "flaw" not in caplog.text


@pytest.mark.parametrize(
    ("name", "codec"), [("a.m4a", "aac"), ("a.aac", "aac"), ("a.ts", "mp2"), ("a.mka", "flac")]
)
def test_segments_are_exact_from_several_threads_after_one_decoding(
    files, monkeypatch, name, codec
):
    monkeypatch.setattr(decoded, "_SHORT_SECONDS", 5)
    noise = np.random.default_rng(0).normal(0, 0.1, (12 * 16000, 2))
    path = write_media(files.path(name), noise, codec)
    starts = np.random.default_rng(1).permutation(np.arange(0, 7, 0.37)).tolist()
    cuts = segments_of(path, [(start, start + 4.5) for start in starts])
    decoded._cache.clear()
    decodings, decode = [], sources._decode_media
    monkeypatch.setattr(sources, "_decode_media", lambda s: decodings.append(s) or decode(s))
    with ThreadPoolExecutor(4) as pool:
        read = list(pool.map(read_audio, cuts, [16000] * len(cuts)))
    whole = decode_whole(path)
    for cut, samples in zip(cuts, read, strict=True):
        np.testing.assert_array_equal(samples, whole[round(cut.start * 16000) :][:72000])
    assert len(decodings) == 1


def test_a_full_temporary_file_is_replaced_and_its_recordings_still_read(files, monkeypatch):
    monkeypatch.setattr(decoded, "_SHORT_SECONDS", 0)
    monkeypatch.setattr(decoded, "_FILE_BYTES", 1)
    decoded._cache.clear()
    paths = [write_media(files.path(f"{n}.mka"), chirp(n), "flac") for n in (1, 2, 3)]
    for path in paths * 2:
        np.testing.assert_array_equal(read_audio(cut_of(path), 16000), decode_whole(path))
    assert len(decoded._cache._long) == 2
    decoded._cache.clear()


@pytest.mark.parametrize("subtype", ["GSM610", "G721_32", "IMA_ADPCM", "ALAW", "NMS_ADPCM_16"])
def test_telephone_codecs_give_their_segments_in_training(files, subtype):
    path = files.path("a.wav")
    soundfile.write(path, chirp(10, 8000), 8000, subtype)
    whole = soundfile.read(path, 80000, dtype="float32")[0]
    for cut in segments_of(path, [(7, 9), (0, 2)]):
        expected = whole[round(cut.start * 8000) :][:16000]
        np.testing.assert_allclose(read_audio(cut, 8000), expected, atol=1e-6)


@pytest.mark.parametrize("short_seconds", [1, 30])
@pytest.mark.parametrize(("name", "codec"), [("a.mp3", "libmp3lame"), ("a.opus", "libopus")])
def test_a_segment_of_mp3_or_opus_is_that_of_the_whole_file(
    files, monkeypatch, name, codec, short_seconds
):
    monkeypatch.setattr(sound_files, "_SHORT_SECONDS", short_seconds)
    bursts = np.random.default_rng(0).normal(0, 0.1, 64000) * (np.arange(64000) % 9000 < 2000)
    path = write_media(files.path(name), bursts, codec)
    whole = decode_whole(path) if name == "a.mp3" else soundfile.read(path, dtype="float32")[0]
    for cut in segments_of(path, [(n / 7, n / 7 + 0.5) for n in range(20)]):
        expected = whole[round(cut.start * 16000) :][:8000]
        np.testing.assert_allclose(read_audio(cut, 16000), expected, atol=1e-6)


def test_sound_that_starts_late_or_pauses_keeps_the_times_of_the_picture(files):
    options = {"video": True, "shift": lambda time: 1 if time < 1.152 else 3}
    path = write_media(files.path("a.mkv"), chirp(2), "flac", **options)
    samples, sound = read_audio(cut_of(path), 16000), decode_whole(path)
    expected = [np.zeros(16000), sound[:18432], np.zeros(32000), sound[18432:]]
    np.testing.assert_array_equal(samples, np.concatenate(expected))


def test_a_damaged_packet_is_reported_and_moves_nothing(files, caplog):
    path = write_media(files.path("a.m4a"), chirp(4), "aac")
    whole, data = decode_whole(path), bytearray(path.read_bytes())
    data[len(data) // 3 : len(data) // 3 + 900] = b"\x01" * 900
    path.write_bytes(data)
    samples = read_audio(cut_of(path), 16000)
    assert len(samples) == len(whole) and "a.m4a (damaged" in caplog.text
    np.testing.assert_allclose(samples[-8000:], whole[-8000:], atol=0.02)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.m4a", {"options": {"movflags": "faststart"}}, "truncated"),
        ("a.mka", {}, "truncated"),
        ("b.m4a", {}, "damaged"),
    ],
)
def test_half_a_container_is_refused_by_name(files, name, options, cause):
    path = write_media(files.path(name), chirp(4), "aac", **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ComboError, match=f"{name}: .*{cause}"):
        cut_of(path)


def test_a_tag_in_a_legacy_code_page_is_no_fault(files):
    path = write_media(files.path("a.m4a"), chirp(1), "alac")
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"caf\xe9"))
    assert cut_of(path).duration == 1


def test_a_file_without_sound_is_refused_by_name(files):
    with pytest.raises(ComboError, match=r"a\.mp4: .*no sound track"):
        cut_of(files.write("a.mp4", "1\n00:00:01,000 --> 00:00:02,000\nhello\n"))


@pytest.mark.parametrize("suffix", [".mp4", ".m3u8", ".ffconcat"])
def test_a_playlist_opens_no_file_and_no_connection(files, monkeypatch, suffix):
    other = write_media(files.path("other.ts"), chirp(1), "mp2")
    monkeypatch.chdir(files.root)
    playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{}\n#EXT-X-ENDLIST\n"
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/other.ts"
        texts = ["ffconcat version 1.0\nfile other.ts\n", *map(playlist.format, (other, address))]
        for number, text in enumerate(texts):
            with pytest.raises(ComboError, match="playlist"):
                cut_of(files.write(f"{number}{suffix}", text))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize(
    ("transform", "seconds", "hertz"),
    [("perturb_speed", 0.8, 1250), ("perturb_tempo", 0.8, 1000), ("perturb_volume", 1, 1000)],
)
@pytest.mark.parametrize(("name", "codec"), [("a.m4a", "aac"), ("a.wav", "pcm_s16le")])
def test_lhotse_perturbs_a_segment_of_any_container(
    files, pitch, name, codec, transform, seconds, hertz
):
    pitches = np.repeat([500, 1000, 2000], 16000)
    sound = 0.4 * np.sin(2 * np.pi * pitches * np.arange(48000) / 16000)
    (cut,) = segments_of(write_media(files.path(name), sound, codec), [(1, 2)])
    samples = read_audio(getattr(cut, transform)(1.25), 16000)
    assert (len(samples), pitch(samples)) == (seconds * 16000, pytest.approx(hertz, abs=3))
    assert samples[-400:].std() > 0.2


def test_a_perturbed_cut_names_the_file_that_has_gone(files):
    cut = cut_of(path := files.tone("a.wav")).perturb_speed(1.1)
    path.unlink()
    with pytest.raises(ComboError, match=r"^\S.*a\.wav: cannot be read \(No such file[^\n]*$"):
        read_audio(cut, 16000)
