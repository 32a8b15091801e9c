"""Sparse representation phone identification features (SPIF).

This is section 2 of the paper that ``exponential.py`` cites. A frame is written as a sparse sum of
training frames, the exemplars in its dictionary. Their squared coefficients, added up by phone, are
its phone posteriors (Eq. 3). The paper names no solver, and :func:`elastic_net` is the one here.

A first pass chooses each frame's dictionary, in one of two ways:

- :class:`Spif` follows section 2.3, and takes exemplars of the best Gaussian and its neighbours.
  These mostly repeat the first pass's choice, right or wrong.
- :class:`LatticeSpif` is not in the paper. It gives as many exemplars to each state that competes
  in the first pass's lattice, and lets the frame decide. Its exemplars may lie in another space
  than the Gaussians' frames, such as a network's bottleneck, and so tell what the Gaussians cannot.

:func:`collect_exemplars` and :func:`collect_pools` draw the exemplars of each from the training
speech, and :class:`SpifPosteriors` and :class:`LatticeSpifPosteriors` make a feature of each.

A training frame would find itself in its dictionary, and get far cleaner posteriors than new speech
does. So every frame has an owner, its speaker or its utterance, whose exemplars it may not use.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import load_linear_algebra
from combo.common.parallel import distributed_map
from combo.common.ragged import splits_of, splits_of_rows
from combo.common.storable import storable
from combo.config.decoding import Pruning
from combo.config.papers import SpifConfig
from combo.emissions.base import require_kind
from combo.emissions.gaussian import GaussianMixtures
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.search.lattice import AlignedLattice, Weights, forward_backward
from combo.system.first_pass import FirstPass
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, Trainer

NO_STATE = -1  # pads a frame's competitors
_LEAST_POSTERIOR = 1e-3  # A state must have more than this to compete for a frame.

_PENALTY = 0.5  # ADMM's rho, which suits atoms and frames of unit length
_RELAXATION = 1.7  # ADMM's over-relaxation

_TILE = 64  # the most frames of one Gaussian that are solved together
_CPU_BLOCK, _GPU_BLOCK = 128, 32768  # frames of several tiles that are solved at once
_LATTICE_CPU_BLOCK, _LATTICE_GPU_BLOCK = 128, 16384  # the same, where each has its own dictionary

storable(SpifConfig)  # It is saved as an argument of the classes below.

_LEAST_SPEAKERS = 4  # With fewer, a frame's dictionary leaves out its utterance, not its speaker.
_BLOCK_GAUSSIANS = 1024  # whose distances to all the others are held at once


@storable
class Spif(nn.Module):
    """The paper's dictionaries of exemplars, and the posteriors that they give frames.

    Args:
        exemplars: (exemplars, dimension), training frames of unit length. They come Gaussian by
            Gaussian, and within each in a random order.
        phones: (exemplars,), the phone of each.
        owners: (exemplars,), the hash of each one's speaker or utterance. See :func:`owners_of`.
        sizes: (Gaussians,), the number of exemplars of each.
        neighbours: (Gaussians, len(config.exemplars)), each one and then the nearest others.
        classes: The number of phones.
        floor: The least posterior of a phone.
        config: How many exemplars each neighbour gives, and the solver's settings.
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
        self._dictionary_sizes = taken.sum(1)

    @torch.no_grad()
    def forward(self, frames: Tensor, best_gaussians: np.ndarray, owners: Tensor) -> Tensor:
        """Return the phones' log posteriors: (frames, classes).

        Args:
            frames: (frames, dimension).
            best_gaussians: (frames,), the Gaussian that the first pass chose for each.
            owners: (frames,), the hash of each one's speaker or utterance.
        """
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
        return _log_posteriors(masses, self.floor)

    def _blocks(
        self, gaussians: np.ndarray, device: torch.device
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Yield blocks of tiles, as their Gaussians, (tiles,), and their rows, (tiles, height).

        A tile is frames of one Gaussian, which share a dictionary. Tiles of like size go together,
        and one that is shorter than its block repeats its last frame.
        """
        order = np.argsort(gaussians, kind="stable")
        ordered = gaussians[order]
        ranks = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        firsts = np.flatnonzero(ranks % _TILE == 0)
        sizes = np.diff(firsts, append=len(order))
        tiles = np.lexsort((self._dictionary_sizes[ordered[firsts]], -sizes))
        block_frames = _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK
        while len(tiles):
            height = sizes[tiles[0]]
            count = block_frames // max(height, 8)  # Even a short tile needs a whole dictionary.
            block, tiles = tiles[:count], tiles[count:]
            rows = firsts[block, None] + np.minimum(np.arange(height), sizes[block, None] - 1)
            yield ordered[firsts[block]], torch.from_numpy(order[rows]).to(device)

    def _dictionaries(self, gaussians: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return each Gaussian's dictionary as a row of exemplars, and which are not padding."""
        firsts, sizes = self.table[torch.from_numpy(gaussians).to(self.table.device)].unbind(1)
        ends, width = sizes.cumsum(1), max(int(self._dictionary_sizes[gaussians].max()), 1)
        columns = torch.arange(width, device=ends.device).repeat(len(ends), 1)
        neighbours = torch.searchsorted(ends, columns, right=True).clamp(max=ends.shape[1] - 1)
        exists = columns < ends[:, -1:]
        return ((firsts - ends + sizes).gather(1, neighbours) + columns) * exists, exists


@storable
class SpifPosteriors(DerivedFeature):
    """The phones' log posteriors at each frame of a first pass, by the paper's dictionaries.

    A search with ``pruning`` gives each frame a Gaussian, which chooses its dictionary.
    """

    name = "spif"
    batch_frames = 250_000  # Batches are large, so that many frames share each dictionary.

    def __init__(self, first_pass: FirstPass, pruning: Pruning, spif: Spif) -> None:
        super().__init__()
        self.first_pass, self.pruning, self.spif = first_pass, pruning, spif
        self.dimension = spif.classes

    def inputs(self) -> FrontEnd:
        return self.first_pass.as_model().front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        def posteriors(index: int) -> Frames:
            batch = data[index]
            frames = batch.features[FirstPass.name]
            owners = owners_of(batch, self.spif.config.leave_out)
            gaussians = best_gaussians(self.first_pass, batch, self.pruning)
            return frames.with_values(self.spif(frames.values, gaussians, owners.to(data.device)))

        load_linear_algebra(data.device)
        return distributed_map(posteriors, range(len(data)), "SPIF")


def best_gaussians(first_pass: FirstPass, batch: Batch, pruning: Pruning) -> np.ndarray:
    """Decode a batch, and return at each frame the likeliest Gaussian of the best path's state."""
    model = first_pass.as_model()
    path = first_pass.decoder(model).decoded_alignment(
        model, batch, replace(pruning, lattice_beam=0.0)
    )
    frames = model.frames(batch).values
    posteriors, _ = model.gaussians.posteriors(frames, path.occupancy(model.device))
    zeros = torch.zeros_like(frames[:, 0])
    highest = zeros.scatter_reduce(0, posteriors.frames, posteriors.weights, "amax")
    best = posteriors.where(posteriors.weights == highest[posteriors.frames])
    return zeros.long().scatter_reduce(0, best.frames, best.columns, "amax").cpu().numpy()


@storable
class LatticeSpif(nn.Module):
    """A pool of exemplars for each tied state, and the posteriors that they give frames.

    A frame's dictionary has the nearest exemplars from the pool of each state that competes for it.
    Frames and exemplars are compared as windows of several frames. See :func:`windows_of`.

    Args:
        frames: (frames, dimension), the training frames that the exemplars are made of.
        windows: (exemplars, frames in each), their rows of ``frames``. They come state by state.
        owners: (exemplars,), the hash of each one's speaker or utterance. See :func:`owners_of`.
        sizes: (tied states,), the number of exemplars of each.
        phones: (tied states,), the phone of each.
        classes: The number of phones.
        floor: The least posterior of a phone.
        config: The shape of a window, the sizes of the dictionaries, and the solver's settings.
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
    def forward(self, frames: Frames, competitors: np.ndarray, owners: Tensor) -> Tensor:
        """Return the phones' log posteriors: (frames, classes).

        Args:
            frames: The frames, in the space of the exemplars.
            competitors: (frames, most), the tied states of each, padded with ``NO_STATE``.
            owners: (frames,), the hash of each one's speaker or utterance.
        """
        device = frames.values.device
        is_competitor, phones = competitors != NO_STATE, self.phones[competitors]
        # A frame whose competitors are all of one phone has nothing to solve.
        in_doubt = np.flatnonzero((is_competitor & (phones != phones[:, :1])).any(1))
        rows = torch.from_numpy(in_doubt).to(device)
        shares = torch.from_numpy(is_competitor).to(device).float()
        values = _unit_length(frames.spliced(windows_of(frames, self.config)[rows]))
        shares[rows] = self._shares(values, competitors[in_doubt], owners[rows])
        masses = shares.new_zeros(len(shares), self.classes)
        masses.scatter_add_(1, torch.from_numpy(phones).to(device).long(), shares)
        return _log_posteriors(masses, self.floor)

    def _shares(self, values: Tensor, competitors: np.ndarray, owners: Tensor) -> Tensor:
        """Return the sum of the squared coefficients of each competitor: (frames, most).

        Frames with the same number of competitors are solved together.
        """
        chosen, counts = (
            self._nearest(values, competitors, owners),
            (competitors != NO_STATE).sum(1),
        )
        shares = values.new_zeros(competitors.shape)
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

    def _nearest(self, values: Tensor, competitors: np.ndarray, owners: Tensor) -> Tensor:
        """Return each competitor's exemplars that are most like the frame, padded with -1.

        The result is (frames, most, nearest). A pool is searched once, for all of its frames.
        """
        device, cells = values.device, np.flatnonzero(competitors != NO_STATE)
        states = competitors.ravel()[cells]
        by_state = torch.from_numpy(cells[np.argsort(states, kind="stable")]).to(device)
        splits, pools = splits_of_rows(states, len(self.sizes)), splits_of(self.sizes)
        chosen = torch.full((competitors.size, self.config.nearest), -1, device=device)
        for state in np.unique(states).tolist():
            state_cells = by_state[splits[state] : splits[state + 1]]
            pool = torch.arange(pools[state], pools[state + 1], device=device)
            rows = state_cells.div(competitors.shape[1], rounding_mode="floor")
            cosines = values[rows] @ self._exemplars(pool).T
            cosines.masked_fill_(owners[rows, None] == self.owners[pool], -torch.inf)
            best, indices = cosines.topk(min(self.config.nearest, len(pool)))
            chosen[state_cells, : indices.shape[1]] = pool[indices].masked_fill(best.isinf(), -1)
        return chosen.view(*competitors.shape, self.config.nearest)

    def _exemplars(self, chosen: Tensor) -> Tensor:
        """Return the chosen exemplars' windows, as vectors of unit length in a last dimension."""
        rows = self.windows[chosen]
        joined = self.frames.index_select(0, rows.flatten())
        return _unit_length(joined.view(*chosen.shape, rows.shape[-1] * joined.shape[1]).float())


@storable
class LatticeSpifPosteriors(DerivedFeature):
    """The phones' log posteriors at each frame of a first pass, by dictionaries from its lattices.

    The first pass adapts by ``mllr``, and its search with ``pruning`` gives the competitors. Its
    frames pass through the layers of ``space``, such as a network up to its bottleneck, before they
    are compared with the exemplars. Those must have been collected through the same layers.
    """

    name = "spif"
    batch_frames = 100_000  # Batches are large, so that many frames share the work on each pool.

    def __init__(
        self,
        first_pass: FirstPass,
        mllr: Mllr,
        pruning: Pruning,
        spif: LatticeSpif,
        space: Iterable[nn.Module] = (),
    ) -> None:
        super().__init__()
        self.first_pass, self.mllr, self.pruning, self.spif = first_pass, mllr, pruning, spif
        self.space, self.dimension = nn.ModuleList(space), spif.classes

    def inputs(self) -> FrontEnd:
        return self.first_pass.as_model().front_end

    def compute(self, data: Dataset) -> Iterator[Frames]:
        decoder = self.first_pass.decoder(self.first_pass.as_model().with_adaptation(self.mllr))
        decoder = replace(decoder, config=replace(decoder.config, pruning=self.pruning))
        data, config = decoder.adapted(data), self.spif.config
        weights = Weights(1 / self.pruning.acoustic_scale)

        @torch.no_grad()
        def posteriors(index: int) -> Frames:
            batch = data[index]
            pairs = zip(decoder.decode_batch(batch), batch.lengths.tolist(), strict=True)
            competitors = [competing_states(*pair, weights, config.states) for pair in pairs]
            frames = nn.Sequential(*self.space)(batch.features[FirstPass.name])
            owners = owners_of(batch, config.leave_out)
            values = self.spif(frames, np.concatenate(competitors), owners.to(data.device))
            return frames.with_values(values)

        load_linear_algebra(data.device)
        return distributed_map(posteriors, range(len(data)), "SPIF")


def competing_states(
    aligned: AlignedLattice, length: int, weights: Weights, most: int
) -> np.ndarray:
    """Return the tied states that have the highest posteriors at each frame of an utterance.

    Args:
        aligned: A lattice, with the state of each of its arcs at each frame.
        length: The frames of the utterance.
        weights: Weigh the lattice's scores, for the posteriors.
        most: The most states for a frame.

    Returns:
        (length, most), the likeliest first, padded with ``NO_STATE``.
    """
    _, arc_posteriors = forward_backward(aligned.lattice, aligned.lattice.weighted(weights))
    # A cell is a frame and a state, which adds up the posteriors of the arcs that pass through it.
    width = aligned.states.max(initial=0) + 1
    cells, inverse = np.unique(aligned.frames * width + aligned.states, return_inverse=True)
    posteriors = np.bincount(inverse, arc_posteriors[aligned.arcs], len(cells))
    frames, states = np.divmod(cells, width)
    order = np.lexsort((-posteriors, frames))  # The frames are sorted already, and do not move.
    ranks = np.arange(len(cells)) - np.searchsorted(frames, frames)
    competes = (ranks < most) & (posteriors[order] > _LEAST_POSTERIOR)
    competitors = np.full((length, most), NO_STATE)
    competitors[frames[competes], ranks[competes]] = states[order][competes]
    return competitors


@storable
class PhonePosteriors(nn.Module):
    """A layer that turns a network's log posteriors into those of phones, to stand in for SPIF.

    Args:
        phones: (outputs,), the phone of each of the network's outputs.
        classes: The number of phones.
        floor: The least posterior of a phone.
    """

    phones: Tensor

    def __init__(self, phones: Tensor, classes: int, floor: float) -> None:
        super().__init__()
        self.classes, self.floor = classes, floor
        self.register_buffer("phones", phones)

    def forward(self, frames: Frames) -> Frames:
        zeros = frames.values.new_zeros(len(frames.values), self.classes)
        masses = zeros.index_add(1, self.phones, frames.values.exp())
        return frames.with_values(_log_posteriors(masses, self.floor))


def owners_of(batch: Batch, leave_out: str) -> Tensor:
    """Return for each frame a hash of its ``speaker`` or ``utterance``, as ``leave_out`` says."""
    names = [
        utterance.speaker if leave_out == "speaker" else utterance.id
        for utterance in batch.utterances
    ]
    hashes = [zlib.crc32(name.encode(errors="surrogateescape")) % 2**24 for name in names]
    return torch.from_numpy(np.repeat(hashes, batch.lengths)).int()


def windows_of(frames: Frames, config: SpifConfig) -> Tensor:
    """Return the rows that make up each frame's window: (frames, 2 * config.splice + 1)."""
    return frames.neighbours(config.splice * config.splice_step)[:, :: config.splice_step]


def elastic_net(
    atoms: Tensor, frames: Tensor, allowed: Tensor, l1: float, l2: float, iterations: int
) -> Tensor:
    """Return the ``b`` that minimises ``|frame - b @ atoms|^2 / 2 + l1 |b|_1 + l2 |b|^2 / 2``.

    This is ADMM. Unlike gradient steps, it is not slowed by atoms that are all much alike, and
    its one linear system is only as large as a frame, or as the dictionary if that is smaller.

    Args:
        atoms: (dictionaries, atoms, dimension), the exemplars.
        frames: (dictionaries, frames, dimension), the frames that each dictionary serves.
        allowed: (dictionaries, frames, atoms), bool. Other coefficients stay zero.
        l1: The penalty that makes the coefficients sparse.
        l2: The penalty that shares a coefficient among atoms that are alike.
        iterations: The steps of ADMM.

    Returns:
        The coefficients, in the shape of ``allowed``.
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
    """Return the coefficients that fit the frames, and a function that fits a residual.

    The function takes other coefficients, and fits what they leave of the frames.
    """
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


def _log_posteriors(masses: Tensor, floor: float) -> Tensor:
    """Return the logs of each row's shares, none under about ``floor``. No mass at all is uniform.

    Eq. 3 divides by the L2 norm, but model 1 needs a point on the simplex, so this uses the sum.
    """
    shares = (masses / masses.sum(1, keepdim=True).clamp(min=1e-20)).clamp(min=floor)
    return (shares / shares.sum(1, keepdim=True)).log()


def _unit_length(vectors: Tensor) -> Tensor:
    return nn.functional.normalize(vectors, dim=-1)


def collect_exemplars(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    pruning: Pruning,
    floor: float,
    config: SpifConfig,
) -> Spif:
    """Draw a random few of the training frames that decoding gives each Gaussian (section 2.3).

    Args:
        trainer: Has the training data, and the seed.
        model: The model of a first pass, whose frames become the exemplars.
        aligned: Gives each exemplar its true phone.
        pruning: The beams with which the training data is decoded.
        floor: The least posterior that the result gives a phone.
        config: The sizes of the dictionaries, and the solver's settings.
    """
    data, gaussians = trainer.data, model.gaussians
    first_pass = require_kind(FirstPass, model.front_end.extractors[0])
    config = _resolve_leave_out(config, data)

    def decode(index: int) -> np.ndarray:
        return best_gaussians(first_pass, data[index], pruning)[aligned.alignments[index].frames]

    best = list(distributed_map(decode, range(len(data)), "Exemplars"))
    drawn, destinations = _draw_from_each_class(best, max(config.exemplars), trainer.seed)
    exemplars = torch.empty(len(drawn), model.dimension, dtype=torch.half, device=data.device)
    phones, owners = torch.empty(2, len(drawn), dtype=torch.int32, device=data.device)
    base_phones = model.tree.base_phones()
    for index, rows in enumerate(destinations):
        is_drawn = rows >= 0
        alignment, rows = aligned.alignments[index].where(is_drawn), rows[is_drawn]
        batch, taken = data[index], alignment.frames.astype(np.int64)
        exemplars[rows] = nn.functional.normalize(model.frames(batch).values[taken], dim=1).half()
        phones[rows] = phones.new_tensor(base_phones[alignment.states])
        owners[rows] = owners_of(batch, config.leave_out)[taken].to(data.device)
    sizes = np.bincount(drawn, minlength=len(gaussians.means))
    neighbours = _nearest_gaussians(gaussians, len(config.exemplars))
    classes = len(model.hmm.inventory)
    return Spif(exemplars, phones, owners, sizes, neighbours, classes, floor, config)


def collect_pools(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, floor: float, config: SpifConfig
) -> LatticeSpif:
    """Draw a random few of the frames that are aligned to each tied state, with their neighbours.

    The arguments are as for :func:`collect_exemplars`. A frame that lies in the windows of several
    exemplars is stored once.
    """
    data, config = trainer.data, _resolve_leave_out(config, trainer.data)
    states = [alignment.states for alignment in aligned.alignments]
    drawn, destinations = _draw_from_each_class(states, config.pool, trainer.seed)
    stored, windows, owners = [], [], []
    num_stored = 0
    for index, (alignment, rows) in enumerate(zip(aligned.alignments, destinations, strict=True)):
        batch, taken = data[index], torch.from_numpy(alignment.frames[rows >= 0]).long()
        frames = model.frames(batch)
        needed, inverse = windows_of(frames, config).cpu()[taken].unique(return_inverse=True)
        stored.append(frames.values[needed.to(data.device)].half())
        windows.append((inverse + num_stored).int())
        owners.append(owners_of(batch, config.leave_out)[taken])
        num_stored += len(needed)
    all_rows = np.concatenate([rows[rows >= 0] for rows in destinations])
    by_state = torch.from_numpy(np.argsort(all_rows))
    return LatticeSpif(
        torch.cat(stored),
        torch.cat(windows)[by_state].to(data.device),
        torch.cat(owners)[by_state].to(data.device),
        sizes=np.bincount(drawn, minlength=model.tree.num_states),
        phones=model.tree.base_phones(),
        classes=len(model.hmm.inventory),
        floor=floor,
        config=config,
    )


@torch.no_grad()
def _nearest_gaussians(gaussians: GaussianMixtures, count: int) -> np.ndarray:
    """Return each Gaussian, and then those whose means are nearest: (Gaussians, count at most)."""
    means, rows = gaussians.means, []
    for block in torch.arange(len(means), device=means.device).split(_BLOCK_GAUSSIANS):
        # A distance of -1 puts a Gaussian first in its own row, even before a copy of it.
        distances = torch.cdist(means[block], means).scatter(1, block[:, None], -1.0)
        rows.append(distances.topk(min(count, len(means)), largest=False).indices)
    return torch.cat(rows).cpu().numpy()


def _draw_from_each_class(
    parts: list[np.ndarray], most: int, seed: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Draw up to ``most`` entries of each class at random. ``parts`` have each entry's class.

    Returns:
        The sorted classes of the entries that are drawn. Then for each part, the index among those
        of each of its entries, or -1 if it is not drawn.
    """
    classes = np.concatenate(parts)
    order = np.lexsort((np.random.default_rng(seed).random(len(classes)), classes))
    ranks = np.arange(len(classes)) - np.searchsorted(classes[order], classes[order])
    drawn = order[ranks < most]
    indices = np.full(len(classes), -1)
    indices[drawn] = np.arange(len(drawn))
    return classes[drawn], np.split(indices, splits_of([len(part) for part in parts])[1:-1])


def _resolve_leave_out(config: SpifConfig, data: Dataset) -> SpifConfig:
    """Replace ``leave_out=auto`` by ``speaker`` if there are enough, or else by ``utterance``."""
    if config.leave_out != "auto":
        return config
    speakers = len({utterance.speaker for utterance in data.utterances})
    return replace(config, leave_out="speaker" if speakers >= _LEAST_SPEAKERS else "utterance")
