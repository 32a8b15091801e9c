import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet

from combo.common import storage
from combo.config.papers import SpifConfig
from combo.features.dataset import Batch, Utterance
from combo.features.frames import Frames
from combo.graphs.fsa import FINAL, pack_arcs
from combo.papers.exponential_spif import (
    NO_STATE,
    LatticeSpif,
    PhonePosteriors,
    Spif,
    collect_pools,
    competing_states,
    elastic_net,
    owners_of,
)
from combo.search.lattice import AlignedLattice, Lattice, Weights
from combo.training.trainer import align_training_data
from tests.tiny import frames_of


def alike(*shape):
    """Return vectors of unit length near one direction, as a dictionary's are."""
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
    inputs = (tensor.to(device) for tensor in (atoms, frames, allowed))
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


def unit(vectors):
    return torch.nn.functional.normalize(vectors.float(), dim=-1)


def test_a_dictionary_has_the_nearest_exemplars_of_each_competitor(device, random, tmp_path):
    sizes, phones = np.array([9, 0, 2, 7]), np.array([0, 1, 2, 0])
    stored, windows, owners = alike(30, 4).half(), torch.randint(30, (18, 3)), torch.arange(18) % 4
    config = SpifConfig(nearest=3, splice_step=2, iterations=200)
    spif = LatticeSpif(stored, windows, owners, sizes, phones, 3, 1e-6, config)
    storage.save(spif, tmp_path / "spif.json")
    competitors = np.array([random.permutation(4)[:3] for _ in range(40)])
    competitors[np.arange(3) >= random.integers(0, 4, (40, 1))] = NO_STATE
    values, hashes = 3 * alike(40, 4), torch.randint(5, (40,))
    spif = storage.load(tmp_path / "spif.json").to(device)
    found = (
        spif(Frames(values.to(device), np.array([40])), competitors, hashes.to(device)).exp().cpu()
    )

    exemplars, states = unit(stored[windows].flatten(1)), np.repeat(range(4), sizes)
    for time, own in enumerate(row[row != NO_STATE] for row in competitors):
        frame = unit(values[np.clip([time - 2, time, time + 2], 0, 39)].flatten())
        order = [int(r) for r in (exemplars @ frame).argsort(descending=True)]
        order = [row for row in order if owners[row] != hashes[time]]
        rows = [row for state in own for row in [r for r in order if states[r] == state][:3]]
        masses = np.full(3, 1e-12)
        if len(set(phones[own])) == 1:
            masses[phones[own[0]]] = 1
        elif rows:
            weights = by_scikit_learn(exemplars[rows], frame, config.l1, config.l2)
            np.add.at(masses, phones[states[rows]], weights.square().numpy())
        assert found[time].tolist() == pytest.approx(masses / masses.sum(), abs=2e-3)


def test_competitors_are_ranked_by_their_posteriors_over_all_arcs():
    chances, paths = [0.29, 0.31, 0.4, 1e-5], [[5, 6], [5, 7], [8, 9], [1, 2]]
    arcs = pack_arcs(
        np.array([0, 0, 0, 0, 1]),
        np.array([1, 1, 1, 1, 2]),
        np.array([2, 3, 4, 5, FINAL]),
        np.log([*chances, 1]),
    )
    lattice = Lattice(arcs, np.array([0, 0, 0, 0, 2]), np.full(5, 2), np.zeros(5), np.zeros(5))
    aligned = AlignedLattice(lattice, np.ravel(paths), np.zeros(8))
    assert competing_states(aligned, 2, Weights(1), 4).tolist() == [[5, 8, -1, -1], [9, 7, 6, -1]]
    assert competing_states(aligned, 2, Weights(1), 2).tolist() == [[5, 8], [9, 7]]
    assert competing_states(AlignedLattice.empty(), 1, Weights(1), 2).tolist() == [[-1, -1]]


def test_a_pool_holds_windows_of_frames_that_are_aligned_to_its_state(trainer, model):
    aligned, config = align_training_data(trainer, model, True), SpifConfig(pool=3, splice_step=1)
    spif, windows = collect_pools(trainer, model, aligned, 0.01, config).cpu(), set()
    for index, alignment in enumerate(aligned.alignments):
        frames = model.frames(trainer.data[index])
        rows = frames.spliced(frames.neighbours(1)).detach().cpu().half().numpy()
        owners = owners_of(trainer.data[index], spif.config.leave_out).numpy()
        for frame, state in zip(alignment.frames, alignment.states, strict=True):
            windows.add((state, owners[frame], rows[frame].tobytes()))
    counts = np.bincount([state for state, *_ in windows], minlength=len(spif.sizes))
    assert spif.sizes.tolist() == counts.clip(max=3).tolist()
    exemplars = (row.tobytes() for row in spif.frames[spif.windows.long()].numpy())
    states = np.repeat(range(len(counts)), spif.sizes)
    assert set(zip(states, spif.owners.numpy(), exemplars, strict=True)) <= windows
