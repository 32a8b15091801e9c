import numpy as np
import pytest
import torch
import torchaudio

from combo.config.features import FeatureConfig
from combo.features.frames import (
    Deltas,
    Splice,
    estimate_normalisation,
    normalise,
    transform_padded,
    transform_utterances,
    utterance_moments,
)
from tests.tiny import frames_of


def test_deltas_agree_with_torchaudio_in_each_utterance(device):
    utterances = [torch.randn(20, 3, device=device) for _ in range(2)]
    actual = Deltas().to(device)(frames_of(*utterances)).values.split(20)
    for values, ours in zip(utterances, actual, strict=True):
        first = torchaudio.functional.compute_deltas(values.T)
        second = torchaudio.functional.compute_deltas(first)
        torch.testing.assert_close(ours[:, :6], torch.cat([values, first.T], dim=1))
        torch.testing.assert_close(ours[2:-2, 6:], second.T[2:-2])


def test_splicing_repeats_edges_and_never_crosses_utterances():
    frames = frames_of(torch.tensor([[1.0], [2.0]]), torch.zeros(0, 1), torch.tensor([[3.0]]))
    assert Splice(1)(frames).values.tolist() == [[1, 1, 2], [1, 2, 2], [3, 3, 3]]


@pytest.mark.parametrize("transform", [transform_utterances, transform_padded])
def test_each_utterance_gets_its_own_transform(device, transform):
    utterances = [torch.randn(size, 3, device=device) for size in (4, 0, 2)]
    matrices = torch.randn(3, 3, 4, device=device)
    expected = [x @ m[:, :3].T + m[:, 3] for x, m in zip(utterances, matrices, strict=True)]
    torch.testing.assert_close(
        transform(frames_of(*utterances), matrices).values, torch.cat(expected)
    )


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize(
    ("by", "groups"), [("speaker", [[0, 2], [1]]), ("utterance", [[0], [1], [2]])]
)
def test_normalisation_pools_the_right_frames(device, by, groups, variance):
    utterances = [(n + 1) * torch.randn(30, 2, device=device) + 5 * n for n in range(3)]
    frames = frames_of(*utterances)
    config = FeatureConfig(normalise_by=by, normalise_variance=variance)
    table = estimate_normalisation(utterance_moments(frames), ["b", "a", "b"], config)
    actual = normalise(frames, table).values.view(3, 30, 2)
    for group in groups:
        pooled = frames.values.view(3, 30, 2)[group].flatten(0, 1).cpu().numpy()
        expected = (pooled - pooled.mean(0)) / (pooled.std(0) if variance else 1)
        np.testing.assert_allclose(actual[group].flatten(0, 1).cpu(), expected, atol=1e-4)
