from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

from combo.audio import decoded, sound_files, sources
from combo.audio.samples import read_audio
from tests.audio.listed_cuts import cut_of, segments_of
from tests.media_files import chirp, decode_whole, write_media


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
