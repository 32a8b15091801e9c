import warnings
from itertools import pairwise

import numpy as np
import pytest
import soundfile
import torch

from combo.audio import silero
from combo.audio.pauses import pause_strengths
from combo.audio.resampling import resample
from combo.audio.speech import speech_pieces
from combo.system.given_audio import read_given_audio
from scripts.benchmarks.sounds import RATE, SOUNDS, sound


@pytest.fixture(scope="module")
def clips(demo_root):
    paths = sorted((demo_root / "test").rglob("*.wav"))[::2][:12]
    return [soundfile.read(path, dtype="float32")[0] for path in paths]


def cut_of(samples, rate=RATE):
    return read_given_audio(samples, rate, None).whole_cuts()[0]


def spans_of(samples, rate=RATE, **settings):
    (found,) = speech_pieces([cut_of(samples, rate)], **settings)
    return [(piece.start, piece.start + piece.duration) for piece in found.pieces]


def share_within(spans, start, end):
    return sum(max(min(end, last) - max(start, first), 0) for first, last in spans) / (end - start)


def test_the_network_gives_the_probabilities_of_the_packages_own_model(clips):
    samples = np.concatenate([clips[0], sound("piano", 1.01)])
    state = torch.get_rng_state()
    silero._network.cache_clear()
    found = torch.from_numpy(silero.speech_log_odds(samples)).sigmoid()
    assert torch.equal(torch.get_rng_state(), state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript is deprecated.
        theirs = torch.jit.load(str(silero.data_folder() / "silero_vad.jit"))
    with torch.no_grad(), torch.jit.optimized_execution(False):
        expected = theirs.audio_forward(torch.from_numpy(samples)[None], RATE)[0]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_music_and_noise_alone_have_no_speech():
    assert [kind for kind in SOUNDS if spans_of(sound(kind, 6))] == []
    assert spans_of(np.zeros(30 * RATE, np.float32)) == []


@pytest.mark.parametrize(("rate", "gain"), [(RATE, 1.0), (8000, 1.0), (44100, 0.003)])
def test_speech_is_kept_and_what_lies_between_is_left_out(clips, rate, gain):
    # The second stretch of speech runs over the end of the first block.
    between = [sound("band", 5), sound("wind", 50), sound("organ", 4)]
    speech = [np.concatenate(clips[:2]), np.concatenate(clips[2:8])]
    parts = [between[0], speech[0], between[1], speech[1], between[2]]
    spans = spans_of(gain * resample(np.concatenate(parts), RATE, rate, 8), rate)
    edges = np.cumsum([0, *map(len, parts)]) / RATE
    inner = [share_within(spans, start + 0.75, end - 0.75) for start, end in pairwise(edges)]
    assert inner[::2] == [0, 0, 0] and min(inner[1::2]) > 0.85
    assert all(end <= start + 1e-9 for (_, end), (start, _) in pairwise(spans))


def test_speech_under_music_is_kept(clips):
    speech = np.concatenate(clips[:4])
    noisy = speech + sound("band", len(speech) / RATE, level=speech.std() / 3)
    assert share_within(spans_of(noisy), 0.5, len(speech) / RATE - 0.5) > 0.95


def test_an_utterance_and_a_short_clip_stay_as_they_are(clips):
    cuts = [cut_of(clips[0]), cut_of(clips[1][:RATE])]
    assert [found.pieces for found in speech_pieces(cuts)] == [[cut] for cut in cuts]


def test_with_keep_all_the_pieces_cover_everything_and_none_is_too_long(clips):
    samples = np.concatenate([sound("hum", 12), *clips[:4], np.zeros(9 * RATE, np.float32)])
    spans = spans_of(samples, max_seconds=4.0, keep_all=True)
    starts, ends = np.array(spans).T
    np.testing.assert_allclose([*starts, len(samples) / RATE], [0, *ends])
    assert (ends - starts).max() < 4.1


def test_a_pause_is_stronger_if_it_is_longer_or_the_sound_changes_across_it(random):
    log_odds, bands = np.full(800, 9.0), random.normal(size=(800, 8))
    log_odds[200:203] = log_odds[400:410] = log_odds[600:603] = -1.0
    bands[602:, :4] += 3
    short, long, changing = filter(None, pause_strengths(log_odds, bands))
    assert short < long < changing
