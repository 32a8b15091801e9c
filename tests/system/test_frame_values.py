import numpy as np
import pytest
import torch

import combo
from combo.config.decoding import EXHAUSTIVE
from combo.emissions.base import Decodable
from combo.features.frames import Frames
from combo.search.engine import search_with_retry
from combo.search.lattice import Weights
from tests.system.samples import FUSED, RATE, SINGLE, files_of, sample, sounds, write_long


@pytest.mark.parametrize("name", SINGLE)
def test_scores_and_posteriors_have_a_row_for_each_step(name, tmp_path, device):
    system, path = sample(name, device), files_of(tmp_path)[1]
    scores = system.frame_scores(sounds(), sample_rate=RATE)[1]
    assert torch.allclose(scores.values, system.frame_scores(path).values, atol=1e-2)
    assert scores.values.shape == (len(scores.times), system.num_states)
    assert not scores.values.requires_grad and 0.93 < scores.times[-1] < 1.0
    assert np.allclose(np.diff(scores.times), scores.step_seconds)
    states, phones = system.posteriors(path, "states"), system.posteriors(path)
    assert states.values.shape == scores.values.shape and states.labels == scores.labels
    assert torch.allclose(states.values.sum(1), torch.ones(1), atol=1e-3)
    assert torch.allclose(phones.values.sum(1), torch.ones(1), atol=1e-3)
    if set(states.labels) == set(phones.labels):  # No phones share their states.
        is_of_phone = torch.tensor([[a == b for b in phones.labels] for a in states.labels])
        assert torch.allclose(states.values @ is_of_phone.float(), phones.values, atol=1e-3)


def test_the_scores_are_what_the_search_reads(tmp_path):
    system, path = sample("3/adapted"), files_of(tmp_path)[1]
    system.model = system.model.rescaled(0.5)
    values = system.frame_scores(path).values
    decodable, pruning = (
        Decodable.of(Frames(values, np.array([len(values)]))),
        system.config.pruning,
    )
    ((_, trellis),) = search_with_retry(system.engine(), [system.graph], decodable, pruning)
    best = trellis.only_best(pruning.acoustic_scale).weighted(pruning.acoustic_scale).sum()
    system.weights, system.rescoring_lm = Weights(1 / pruning.acoustic_scale), None
    assert system.word_lattice(path).nbest(1)[0].score == pytest.approx(best, rel=1e-4)


def test_posteriors_are_the_gradient_of_the_total_score(tmp_path):
    system, samples = sample("1/single"), sounds()[0][:2000]
    system.config.pruning.beam = system.config.pruning.lattice_beam = 40.0
    values = system.frame_scores(samples, sample_rate=RATE).values
    scaled = (values / system.weights.lm_weight).requires_grad_()
    scores = Frames(scaled, np.array([len(values)]))
    system.engine().total_scores([system.graph], scores, EXHAUSTIVE).backward()
    posteriors = system.posteriors(samples, "states", sample_rate=RATE).values
    assert posteriors.max(1).values.min() < 0.9
    assert torch.allclose(posteriors, scaled.grad, atol=1e-3)


def test_a_long_recording_keeps_its_times_and_its_silence_is_a_pause(tmp_path):
    system = sample("1/single")
    write_long(tmp_path / "long.wav")
    phones = system.posteriors(tmp_path / "long.wav")
    assert 0 < np.diff(phones.times).min() <= np.diff(phones.times).max() < 0.05
    assert phones.times[-1] == pytest.approx(200, abs=0.05)
    assert phones.values[(phones.times > 120) & (phones.times < 140), 0].min() > 0.999


def test_audio_of_no_frames_has_no_rows():
    system = sample("3/hybrid")
    for call in (system.frame_scores, system.posteriors):
        assert len(call(sounds()[0][:50], sample_rate=RATE).values) == 0


@pytest.mark.parametrize("name", FUSED)
def test_a_fusion_points_to_its_members(name):
    system = sample(name)
    for call in (system.frame_scores, system.posteriors):
        with pytest.raises(combo.ComboError, match=r"members\[0\]"):
            call(sounds()[0], sample_rate=RATE)
