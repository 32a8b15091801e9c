"""A decodable scores every kind of model alike, and reports output of the wrong shape."""

import numpy as np
import pytest
import torch

from combo import ComboError
from combo.emissions.base import Decodable
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import Streams
from combo.extending import UtteranceEmissions
from tests import tiny


class Strided(UtteranceEmissions):
    subsampling = 3

    def __init__(self, padding=1):
        super().__init__()
        self.first = torch.nn.Conv1d(2, 4, 3, stride=3, padding=padding)
        self.second = torch.nn.Conv1d(4, 5, 3, padding=1)
        self.calls = 0

    def forward(self, frames, lengths):
        self.calls += 1
        assert lengths.min() > 0 and lengths.max() == frames.shape[1]
        return self.second(self.first(frames.transpose(1, 2))).transpose(1, 2)


def utterances(device):
    return [torch.randn(length, 2, device=device) for length in (7, 0, 12, 1)]


@torch.no_grad()
def test_an_utterance_scores_as_it_does_alone(device):
    model, parts = Strided().to(device), utterances(device)
    decodable = Decodable(model, tiny.frames_of(*parts), scale=0.5)
    alone = [model(part[None], torch.tensor([len(part)]))[0] for part in parts if len(part)]
    scores = decodable.scores()
    assert scores.lengths.tolist() == [3, 0, 4, 1]
    assert torch.equal(scores.values, torch.cat(alone) / 2)
    rows, states = torch.tensor([[0, 3, 7], [4, 1, 2]], device=device)
    assert torch.equal(decodable.pairs(rows, states), scores.values[rows, states])
    assert decodable.select([1]).scores().values.shape == (0, 5)


def test_utterances_share_a_call_in_training_or_if_padding_is_masked(device):
    model = Strided().to(device)
    decodable = Decodable(model, tiny.frames_of(*utterances(device)))
    decodable.scores().values.sum().backward()
    model.masks_padding = True
    with torch.no_grad():
        assert len(decodable.scores().values) == 8
    assert model.calls == 2 and model.first.weight.grad.any()


def test_output_of_the_wrong_length_is_an_error():
    class Thinning(torch.nn.Module):
        def forward(self, frames):
            return frames[::3]

    frames = tiny.frames_of(torch.randn(7, 2), torch.randn(5, 2))
    with pytest.raises(ComboError, match=r"Strided gave .*\(2, 2, 5\).* must be \(2, 3, tied"):
        Decodable(Strided(padding=0), frames).scores()
    for module in (Thinning(), Streams([Thinning()], [2], torch.ones(2, 1))):
        with pytest.raises(ComboError, match=r"Thinning gave .* 12 frames.*UtteranceEmissions"):
            Decodable(module, frames).scores()
        with pytest.raises(ComboError, match="Thinning gave"):
            Decodable(module, frames).pairs(torch.tensor([0]), torch.tensor([1]))


def test_what_is_offered_on_demand_is_the_model_s_own_score():
    inner = Streams([tiny.mixtures([2, 1], 1), tiny.mixtures([1, 3], 2)], [1, 2], torch.rand(2, 2))
    states = torch.tensor([[0, 2], [1, 0], [1, 1]])
    model = Streams([inner, tiny.mixtures([1, 2, 2], 2)], [3, 2], torch.rand(3, 2), states)
    decodable = Decodable(model, tiny.frames_of(torch.randn(6, 5)), scale=0.7)
    total = 0
    for stream, x in zip(
        decodable.mixtures(), decodable.frames.values.split([1, 2, 2], 1), strict=True
    ):
        joint = stream.constants + torch.cat([x, x**2], 1) @ stream.natural.T
        mixtures = torch.stack([c.logsumexp(1) for c in joint.split(stream.sizes.tolist(), 1)], 1)
        total = total + mixtures[:, stream.mixtures] * stream.weights
    torch.testing.assert_close(total, decodable.scores().values.detach())


def test_a_subclass_that_scores_in_its_own_way_offers_nothing():
    class Louder(GaussianMixtures):
        def forward(self, frames):
            return 2 * super().forward(frames)

    louder = Louder(np.array([1]), torch.zeros(1, 2), torch.zeros(1, 2), torch.zeros(1))
    assert louder.on_demand() is None
    assert Streams([louder], [2], torch.ones(1, 1)).on_demand() is None
