import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet

from combo.common import storage
from combo.config.papers import SpifConfig
from combo.features.dataset import Batch, Utterance
from combo.papers.exponential_spif import PhonePosteriors, Spif, elastic_net, owners_of
from tests.tiny import frames_of


def alike(*shape):
    """Vectors of unit length near one direction, as a dictionary's are."""
    return torch.nn.functional.normalize(0.8 + torch.randn(shape), dim=-1)


def by_scikit_learn(atoms, frame, l1, l2):
    solver = ElasticNet((l1 + l2) / len(frame), l1_ratio=l1 / (l1 + l2), fit_intercept=False)
    solver.set_params(tol=1e-9, max_iter=100_000)
    return torch.from_numpy(solver.fit(atoms.T.double().numpy(), frame.double().numpy()).coef_)


@pytest.mark.parametrize("count", [500, 30])
@pytest.mark.parametrize(
    ("config", "tolerance"), [(SpifConfig(), 0.01), (SpifConfig(l2=0.0, iterations=1000), 1e-4)]
)
def test_the_solver_reaches_scikit_learn_s_objective(device, config, tolerance, count):
    atoms, frames, allowed = alike(2, count, 40), alike(2, 2, 40), torch.rand(2, 2, count) > 0.2
    inputs = (each.to(device) for each in (atoms, frames, allowed))
    found = elastic_net(*inputs, config.l1, config.l2, config.iterations).cpu()
    assert not found[~allowed].any()
    for place in np.ndindex(2, 2):
        own, frame = atoms[place[0]][allowed[place]].double(), frames[place].double()
        losses = [
            (frame - b @ own).square().sum() / 2 + config.l1 * b.abs().sum() + config.l2 * b @ b / 2
            for b in (
                found[place][allowed[place]].double(),
                by_scikit_learn(own, frame, config.l1, config.l2),
            )
        ]
        assert float(losses[0]) == pytest.approx(float(losses[1]), rel=tolerance)


def test_spif_is_eq_3_on_each_frame_s_own_dictionary(device, tmp_path):
    sizes, neighbours = np.array([9, 0, 3, 0]), np.array([[0, 2], [1, 0], [2, 1], [3, 1]])
    exemplars, phones, owners = alike(12, 6).half(), torch.randint(3, (12,)), torch.arange(12) % 4
    config = SpifConfig([7, 2], "speaker", iterations=200)
    spif = Spif(exemplars, phones, owners, sizes, neighbours, 3, 1e-4, config)
    storage.save(spif, tmp_path / "spif.json")
    gaussians = torch.tensor([0] * 70 + [1, 2, 3, 2, 1])[torch.randperm(75)]
    hashes, values = torch.randint(5, (75,)), 3 * alike(75, 6)
    spif = storage.load(tmp_path / "spif.json").to(device)
    found = spif(values.to(device), gaussians.numpy(), hashes.to(device)).exp().cpu()

    dictionaries = [[0, 1, 2, 3, 4, 5, 6, 9, 10], [0, 1], [9, 10, 11], []]
    for frame, gaussian, own, posteriors in zip(values, gaussians, hashes, found, strict=True):
        rows = [r for r in dictionaries[gaussian] if owners[r] != own]
        masses = torch.full((3,), 1e-12).double()
        if rows:
            weights = by_scikit_learn(exemplars[rows], frame / 3, config.l1, config.l2)
            masses.index_add_(0, phones[rows], weights.square())
        assert posteriors.tolist() == pytest.approx((masses / masses.sum()).tolist(), abs=2e-3)


def test_a_network_s_states_add_up_to_floored_phones():
    layer = PhonePosteriors(torch.tensor([2, 0, 2]), 3, 0.01)
    found = layer(frames_of(torch.tensor([[0.2, 0.5, 0.3]]).log())).values.exp()
    assert found[0].tolist() == pytest.approx(np.array([0.5, 0.01, 0.5]) / 1.01, abs=1e-6)


@pytest.mark.parametrize(("leave_out", "alike_too"), [("speaker", True), ("utterance", False)])
def test_frames_are_owned_by_their_speaker_or_utterance(leave_out, alike_too):
    utterances = [Utterance(*names, (), 2) for names in ("ax", "bx", "cy")]
    owners = owners_of(Batch(utterances, {}), leave_out).tolist()
    assert owners[::2] == owners[1::2] and owners[4] not in owners[:4]
    assert (owners[0] == owners[2]) == alike_too
