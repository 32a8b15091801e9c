import socket

import numpy as np
import pytest

from combo.audio.samples import read_audio
from combo.common.errors import ComboError
from tests.audio.listed_cuts import cut_of
from tests.media_files import chirp, decode_whole, write_media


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
