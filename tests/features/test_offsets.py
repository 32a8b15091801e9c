import numpy as np
import torch

from combo.features.transforms import FeatureOffsets
from tests.tiny import frames_of


def untrained(device):
    gaussians = torch.randn(4, 3), 0.3 * torch.randn(4, 3), torch.randn(4).log_softmax(0)
    return FeatureOffsets.untrained(*gaussians).to(device)


def test_untrained_offsets_change_nothing(device):
    frames = frames_of(torch.randn(5, 3, device=device))
    assert torch.equal(untrained(device)(frames).values, frames.values)


def test_offsets_follow_their_definition_within_each_utterance(device):
    start = untrained(device)
    module = start.with_layers(torch.randn_like(start.inner), torch.randn_like(start.outer))
    deviations = (module.log_variances / 2).exp()
    unit = (module.log_weights.exp() @ deviations.log()).exp()

    def candidates(frame):
        normal = torch.distributions.Normal(module.means, deviations)
        scores, chosen = (normal.log_prob(frame).sum(1) + module.log_weights).topk(2)
        features = torch.zeros(4, 4, device=device)
        features[:, 0], features[:, 1:] = 5, (frame - module.means) / deviations
        return torch.einsum(
            "g,gi,gio->o", scores.softmax(0), features[chosen], module.inner[chosen]
        )

    utterances, expected = [torch.randn(size, 3, device=device) for size in (12, 0, 3)], []
    for values in utterances:
        for time, frame in enumerate(values):
            near = np.arange(max(0, time - 8), min(len(values), time + 9)).tolist()
            sent = [module.outer[t - time + 8] @ candidates(values[t]).view(9, 3) for t in near]
            expected.append(frame + unit * sum(sent))
    actual = module(frames_of(*utterances)).values
    torch.testing.assert_close(actual, torch.stack(expected), atol=1e-3, rtol=0)
