"""Sparse representation phone identification features (section 2)."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import load_linear_algebra
from combo.common.parallel import shared_map
from combo.common.ragged import splits_of, splits_of_rows
from combo.common.storage import storable
from combo.config.decoding import Pruning
from combo.config.papers import SpifConfig
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.search.lattice import AlignedLattice, Weights, forward_backward
from combo.system.first_pass import FirstPass
from combo.system.mllr import Mllr

# --- The elastic net, for batches of dictionaries that each serve several frames.

_PENALTY = 0.5  # ADMM's rho, which suits atoms and frames of unit length
_RELAXATION = 1.7


def elastic_net(
    atoms: Tensor, frames: Tensor, allowed: Tensor, l1: float, l2: float, iterations: int
) -> Tensor:
    """The ``b`` that minimises ``|frame - b @ atoms|^2 / 2 + l1 |b|_1 + l2 |b|^2 / 2``.

    ``atoms`` is (dictionaries, atoms, dimension) and ``frames`` (dictionaries, frames, dimension).
    ``allowed`` and the result are (dictionaries, frames, atoms); other coefficients stay zero.

    This is ADMM. Unlike gradient steps, it is not slowed by atoms that are all much alike, and
    its one linear system is only as large as a frame, or as the dictionary if that is smaller.
    """
    start, fit_of_residual = _ridge_regression(atoms, frames)
    gains, threshold = allowed.to(atoms) / (1 + l2 / _PENALTY), l1 / _PENALTY
    state = _RELAXATION * start
    for _ in range(iterations):
        sparse = nn.functional.softshrink(state, threshold).mul_(gains)
        step = fit_of_residual(torch.lerp(state, sparse, 2.0))
        state.lerp_(sparse, _RELAXATION).add_(step, alpha=_RELAXATION)
    return nn.functional.softshrink(state, threshold).mul_(gains)


def _ridge_regression(atoms: Tensor, frames: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The coefficients that fit the frames, and those that fit what some others leave of them."""
    count, dimension = atoms.shape[1:]
    identity = torch.eye(min(count, dimension), dtype=atoms.dtype, device=atoms.device)
    if count < dimension:
        gram = torch.baddbmm(identity, atoms, atoms.mT, beta=_PENALTY)
        inverse = torch.linalg.inv_ex(gram).inverse
        fit, mixing = frames @ atoms.mT @ inverse, identity - _PENALTY * inverse
        return fit, lambda others: torch.baddbmm(fit, others, mixing, alpha=-1)
    gram = torch.baddbmm(identity, atoms.mT, atoms, beta=_PENALTY)
    solver = torch.linalg.inv_ex(gram).inverse @ atoms.mT
    return frames @ solver, lambda others: torch.baddbmm(frames, others, atoms, alpha=-1) @ solver


# --- Log posteriors of phones, from the masses that SPIF or a network gives them.


def log_posteriors(masses: Tensor, floor: float) -> Tensor:
    """Of a point on the simplex with no value under about ``floor``. No mass at all is uniform."""
    shares = (masses / masses.sum(1, keepdim=True).clamp(min=1e-20)).clamp(min=floor)
    return (shares / shares.sum(1, keepdim=True)).log()


@storable
class PhonePosteriors(nn.Module):
    """From a network's log posteriors to those of ``classes`` phones, given each output's phone."""

    phones: Tensor

    def __init__(self, phones: Tensor, classes: int, floor: float) -> None:
        super().__init__()
        self.classes, self.floor = classes, floor
        self.register_buffer("phones", phones)

    def forward(self, frames: Frames) -> Frames:
        zeros = frames.values.new_zeros(len(frames.values), self.classes)
        masses = zeros.index_add(1, self.phones, frames.values.exp())
        return frames.with_values(log_posteriors(masses, self.floor))


# --- Sparse representation phone identification features (section 2).

storable(SpifConfig)

_TILE = 64  # frames of one Gaussian that are solved together, at the most
_CPU_BLOCK, _GPU_BLOCK = 128, 32768  # frames of several tiles at once


@storable
class Spif(nn.Module):
    """The dictionaries of exemplars, and the posteriors of Eq. 3 that they give frames.

    Args:
        exemplars: Training frames of unit length: Gaussian by Gaussian, each in a random order.
        phones: The class of each exemplar.
        owners: The hash of each one's speaker or utterance, whose frames may not use it.
        sizes: The exemplars of each Gaussian.
        neighbours: (Gaussians, len(config.exemplars)): each one, and then the nearest others.
    """

    exemplars: Tensor
    phones: Tensor
    owners: Tensor
    table: Tensor  # (Gaussians, 2, neighbours): the first exemplar of each, and how many to take

    def __init__(
        self,
        exemplars: Tensor,
        phones: Tensor,
        owners: Tensor,
        sizes: np.ndarray,
        neighbours: np.ndarray,
        classes: int,
        floor: float,
        config: SpifConfig,
    ) -> None:
        super().__init__()
        self.sizes, self.neighbours, self.config = sizes, neighbours, config
        self.classes, self.floor = classes, floor
        self.register_buffer("exemplars", exemplars.half())
        self.register_buffer("phones", phones.short())
        self.register_buffer("owners", owners.int())
        taken = np.minimum(sizes[neighbours], config.exemplars[: neighbours.shape[1]])
        table = np.stack([splits_of(sizes)[neighbours], taken], axis=1)
        self.register_buffer("table", torch.from_numpy(table).to(phones.device), persistent=False)
        self._atoms = taken.sum(1)

    @torch.no_grad()
    def forward(self, frames: Tensor, best_gaussians: np.ndarray, owners: Tensor) -> Tensor:
        """The log posteriors of frames, each of which has a Gaussian and an owner."""
        values = nn.functional.normalize(frames, dim=1)
        masses = values.new_zeros(len(values), self.classes)
        for gaussians, rows in self._blocks(best_gaussians, values.device):
            chosen, exists = self._dictionaries(gaussians)
            atoms = self.exemplars[chosen].float() * exists[:, :, None]
            allowed = self.owners[chosen][:, None] != owners[rows][:, :, None]
            settings = (self.config.l1, self.config.l2, self.config.iterations)
            weights = elastic_net(atoms, values[rows], allowed, *settings)
            identities = nn.functional.one_hot(self.phones[chosen].long(), self.classes).float()
            masses[rows] = weights.square() @ identities
        return log_posteriors(masses, self.floor)

    def _blocks(
        self, gaussians: np.ndarray, device: torch.device
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """The Gaussians of tiles of like size, and their rows. A short tile repeats its last."""
        order = np.argsort(gaussians, kind="stable")
        ordered = gaussians[order]
        places = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        firsts = np.flatnonzero(places % _TILE == 0)
        sizes = np.diff(firsts, append=len(order))
        tiles = np.lexsort((self._atoms[ordered[firsts]], -sizes))
        while len(tiles):
            height = sizes[tiles[0]]
            count = (_CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK) // max(height, 8)
            block, tiles = tiles[:count], tiles[count:]
            rows = firsts[block, None] + np.minimum(np.arange(height), sizes[block, None] - 1)
            yield ordered[firsts[block]], torch.from_numpy(order[rows]).to(device)

    def _dictionaries(self, gaussians: np.ndarray) -> tuple[Tensor, Tensor]:
        """Section 2.3: the exemplars of each in a row, and which entries are not padding."""
        firsts, sizes = self.table[torch.from_numpy(gaussians).to(self.table.device)].unbind(1)
        ends, width = sizes.cumsum(1), max(int(self._atoms[gaussians].max()), 1)
        places = torch.arange(width, device=ends.device).repeat(len(ends), 1)
        parts = torch.searchsorted(ends, places, right=True).clamp(max=ends.shape[1] - 1)
        exists = places < ends[:, -1:]
        return ((firsts - ends + sizes).gather(1, parts) + places) * exists, exists


# --- SPIF as a feature: a search gives each frame a Gaussian, and that chooses its dictionary.


@storable
class SpifPosteriors(DerivedFeature):
    """The log posteriors of the phones at each frame of a first pass."""

    name = "spif"
    batch_frames = 250_000  # so that many frames share each dictionary

    def __init__(self, first_pass: FirstPass, pruning: Pruning, spif: Spif) -> None:
        super().__init__()
        self.first_pass, self.pruning, self.spif = first_pass, pruning, spif
        self.dimension = spif.classes

    def inputs(self) -> FrontEnd:
        return self.first_pass.as_model().front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        def posteriors(index: int) -> Frames:
            batch = data[index]
            frames, owners = (
                batch.features[FirstPass.name],
                owners_of(batch, self.spif.config.leave_out),
            )
            gaussians = best_gaussians(self.first_pass, batch, self.pruning)
            return frames.with_values(self.spif(frames.values, gaussians, owners.to(data.device)))

        load_linear_algebra(data.device)
        return shared_map(posteriors, range(len(data)), "SPIF")


def best_gaussians(first_pass: FirstPass, batch: Batch, pruning: Pruning) -> np.ndarray:
    """At each frame, the likeliest Gaussian of the state that the best path has there."""
    model = first_pass.as_model()
    path = first_pass.decoder(model).recognise(model, batch, replace(pruning, lattice_beam=0.0))
    frames = model.frames(batch).values
    shares, _ = model.gaussians.posteriors(frames, path.occupancy(model.device))
    zeros = torch.zeros_like(frames[:, 0])
    highest = zeros.scatter_reduce(0, shares.frames, shares.weights, "amax")
    best = shares.where(shares.weights == highest[shares.frames])
    return zeros.long().scatter_reduce(0, best.frames, best.columns, "amax").cpu().numpy()


def owners_of(batch: Batch, leave_out: str) -> Tensor:
    """At each frame, a hash of its ``speaker`` or ``utterance``, as exemplars have one."""
    names = [each.speaker if leave_out == "speaker" else each.id for each in batch.utterances]
    hashes = [zlib.crc32(name.encode(errors="surrogateescape")) % 2**24 for name in names]
    return torch.from_numpy(np.repeat(hashes, batch.lengths)).int()


# --- SPIF on dictionaries of the states that a first pass could not decide between.
#
# The paper's dictionaries come from the first pass's best Gaussian, so they mostly repeat its
# choice, right or wrong. These give each rival as many exemplars, and let the frame decide.

NO_STATE = -1
_LATTICE_CPU_BLOCK, _LATTICE_GPU_BLOCK = 128, 16384  # frames that are solved at once


@storable
class LatticeSpif(nn.Module):
    """A pool of exemplars for each tied state, and the posteriors of Eq. 3 that they give frames.

    Args:
        frames: The training frames that the exemplars are made of.
        windows: (exemplars, frames in each): their rows of ``frames``, state by state.
        owners: The hash of each exemplar's speaker or utterance, whose frames may not use it.
        sizes: The exemplars of each state.
        phones: The class of each state.
    """

    frames: Tensor
    windows: Tensor
    owners: Tensor

    def __init__(
        self,
        frames: Tensor,
        windows: Tensor,
        owners: Tensor,
        sizes: np.ndarray,
        phones: np.ndarray,
        classes: int,
        floor: float,
        config: SpifConfig,
    ) -> None:
        super().__init__()
        self.sizes, self.phones, self.config = sizes, phones, config
        self.classes, self.floor = classes, floor
        self.register_buffer("frames", frames.half())
        self.register_buffer("windows", windows.int())
        self.register_buffer("owners", owners.int())

    @torch.no_grad()
    def forward(self, frames: Frames, rivals: np.ndarray, owners: Tensor) -> Tensor:
        """The log posteriors. A row of ``rivals`` has a frame's states, and then ``NO_STATE``.

        A frame whose rivals are all of one phone has nothing to solve.
        """
        device, is_rival, phones = frames.values.device, rivals != NO_STATE, self.phones[rivals]
        in_doubt = np.flatnonzero((is_rival & (phones != phones[:, :1])).any(1))
        rows = torch.from_numpy(in_doubt).to(device)
        shares = torch.from_numpy(is_rival).to(device).float()
        values = _unit(frames.spliced(windows_of(frames, self.config)[rows]))
        shares[rows] = self._shares(values, rivals[in_doubt], owners[rows])
        masses = shares.new_zeros(len(shares), self.classes)
        masses.scatter_add_(1, torch.from_numpy(phones).to(device).long(), shares)
        return log_posteriors(masses, self.floor)

    def _shares(self, values: Tensor, rivals: np.ndarray, owners: Tensor) -> Tensor:
        """The squared coefficients of each rival's exemplars, added up."""
        chosen, counts = self._nearest(values, rivals, owners), (rivals != NO_STATE).sum(1)
        shares = values.new_zeros(rivals.shape)
        size = _LATTICE_CPU_BLOCK if values.device.type == "cpu" else _LATTICE_GPU_BLOCK
        settings = (self.config.l1, self.config.l2, self.config.iterations)
        for count in np.unique(counts).tolist():
            alike = torch.from_numpy(np.flatnonzero(counts == count)).to(values.device)
            for rows in alike.split(size):
                dictionaries = chosen[rows, :count].flatten(1)
                exists = dictionaries >= 0
                atoms = self._exemplars(dictionaries) * exists[:, :, None]
                weights = elastic_net(atoms, values[rows, None], exists[:, None], *settings)
                shares[rows, :count] = weights.square().view(len(rows), count, -1).sum(2)
        return shares

    def _nearest(self, values: Tensor, rivals: np.ndarray, owners: Tensor) -> Tensor:
        """The exemplars of each rival that are most like the frame, padded with -1."""
        device, cells = values.device, np.flatnonzero(rivals != NO_STATE)
        states = rivals.ravel()[cells]
        by_state = torch.from_numpy(cells[np.argsort(states, kind="stable")]).to(device)
        splits, pools = splits_of_rows(states, len(self.sizes)), splits_of(self.sizes)
        chosen = torch.full((rivals.size, self.config.nearest), -1, device=device)
        for state in np.unique(states).tolist():
            own = by_state[splits[state] : splits[state + 1]]
            pool = torch.arange(pools[state], pools[state + 1], device=device)
            rows = own.div(rivals.shape[1], rounding_mode="floor")
            cosines = values[rows] @ self._exemplars(pool).T
            cosines.masked_fill_(owners[rows, None] == self.owners[pool], -torch.inf)
            best, places = cosines.topk(min(self.config.nearest, len(pool)))
            chosen[own, : places.shape[1]] = pool[places].masked_fill(best.isinf(), -1)
        return chosen.view(*rivals.shape, self.config.nearest)

    def _exemplars(self, chosen: Tensor) -> Tensor:
        rows = self.windows[chosen]
        joined = self.frames.index_select(0, rows.flatten())
        return _unit(joined.view(*chosen.shape, rows.shape[-1] * joined.shape[1]).float())


def windows_of(frames: Frames, config: SpifConfig) -> Tensor:
    """For each frame, the rows that make up its vector."""
    return frames.neighbours(config.splice * config.splice_step)[:, :: config.splice_step]


def _unit(vectors: Tensor) -> Tensor:
    return nn.functional.normalize(vectors, dim=-1)


# --- SPIF as a feature: a search gives each frame its rival states, and those make its dictionary.

_LEAST_POSTERIOR = 1e-3  # of a rival


@storable
class LatticeSpifPosteriors(DerivedFeature):
    """The log posteriors of the phones at each frame of a first pass, which adapts by ``mllr``."""

    name = "spif"
    batch_frames = 100_000  # so that many frames share the work on each state's pool

    def __init__(
        self, first_pass: FirstPass, mllr: Mllr, pruning: Pruning, spif: LatticeSpif
    ) -> None:
        super().__init__()
        self.first_pass, self.mllr, self.pruning, self.spif = first_pass, mllr, pruning, spif
        self.dimension = spif.classes

    def inputs(self) -> FrontEnd:
        return self.first_pass.as_model().front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        decoder = self.first_pass.decoder(self.first_pass.as_model().with_adaptation(self.mllr))
        decoder = replace(decoder, config=replace(decoder.config, pruning=self.pruning))
        data, config = decoder.adapted(data), self.spif.config
        weights = Weights(1 / self.pruning.acoustic_scale)

        def posteriors(index: int) -> Frames:
            batch = data[index]
            pairs = zip(decoder.decode_batch(batch), batch.lengths.tolist(), strict=True)
            rivals = [rival_states(*pair, weights, config.states) for pair in pairs]
            frames, owners = batch.features[FirstPass.name], owners_of(batch, config.leave_out)
            found = self.spif(frames, np.concatenate(rivals), owners.to(data.device))
            return frames.with_values(found)

        load_linear_algebra(data.device)
        return shared_map(posteriors, range(len(data)), "SPIF")


def rival_states(aligned: AlignedLattice, length: int, weights: Weights, most: int) -> np.ndarray:
    """(frames, most): the likeliest tied states at each frame, and then ``NO_STATE``."""
    _, of_arcs = forward_backward(aligned.lattice, aligned.lattice.weighted(weights))
    width = aligned.states.max(initial=0) + 1
    cells, steps = np.unique(aligned.frames * width + aligned.states, return_inverse=True)
    posteriors = np.bincount(steps, of_arcs[aligned.arcs], len(cells))
    frames, states = np.divmod(cells, width)
    order = np.lexsort((-posteriors, frames))
    ranks = np.arange(len(cells)) - np.searchsorted(frames, frames)
    kept = (ranks < most) & (posteriors[order] > _LEAST_POSTERIOR)
    rivals = np.full((length, most), NO_STATE)
    rivals[frames[kept], ranks[kept]] = states[order][kept]
    return rivals
