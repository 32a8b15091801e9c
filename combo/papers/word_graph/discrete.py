"""Mixtures of discrete distributions over the codes of subvectors.

The equations are those of Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining
word graphs of various acoustic models".
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.parallel import once_a_pass
from combo.common.simd import LANES
from combo.common.storage import storable
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import Mixtures, segment_logsumexp
from combo.emissions.statistics import on_kernels
from combo.papers.word_graph import discrete_kernels as kernels
from combo.papers.word_graph.codebooks import Codebooks
from combo.papers.word_graph.config import DiscreteConfig

_BLOCK_ELEMENTS = 2**26  # frames times components scored at once by the tensor path
_WEIGHT_FLOOR = 1e-5
_TINY = 1e-10


@dataclass
class DiscreteStatistics:
    counts: Tensor  # (codebooks, entries, components): Eq. 4
    log_likelihood: Tensor  # scalar

    def __add__(self, other: "DiscreteStatistics") -> "DiscreteStatistics":
        likelihood = self.log_likelihood + other.log_likelihood
        return DiscreteStatistics(self.counts + other.counts, likelihood)

    @property
    def occupancy(self) -> Tensor:
        return self.counts[0].sum(0)


@storable
class DiscreteMixtures(Mixtures):
    """Eq. 2. ``logits`` is (codebooks, entries, components), and any value of it is a model."""

    def __init__(
        self, sizes: np.ndarray, codebooks: Codebooks, logits: Tensor, weight_logits: Tensor
    ) -> None:
        super().__init__(sizes, logits.device)
        self.codebooks = codebooks
        self.logits = nn.Parameter(logits.detach().float().contiguous().clone())
        self.weight_logits = nn.Parameter(weight_logits.detach().float().clone())

    @staticmethod
    @torch.no_grad()
    def from_gaussians(
        gaussians: GaussianMixtures,
        codebooks: Codebooks,
        floor: float,
        seen: tuple[Tensor, Tensor] | None = None,
    ) -> "DiscreteMixtures":
        """Each Gaussian's density at the centroids, normalised.

        Cells are small where frames are dense. ``seen`` allows for that: it is the occupancy of
        each Gaussian and some frames, and each entry is scaled to be as frequent as in those.
        """
        centroids, members = codebooks.centroids, codebooks.members.T[:, None]
        linear, square = gaussians.natural()[0].T.chunk(2)
        logits = (members * centroids) @ linear + (members * centroids.square()) @ square
        if seen is not None:
            occupancy, codes = seen[0].float(), codebooks(seen[1]).T
            wanted = torch.ones_like(logits[:, :, 0])
            wanted.scatter_add_(1, codes, torch.ones_like(codes).float())
            for _ in range(5):
                logits += (wanted / (logits.softmax(1) @ occupancy + _TINY)).log()[:, :, None]
        logits = _floored(logits.softmax(1), floor)
        return DiscreteMixtures(gaussians.sizes, codebooks, logits, gaussians.weight_logits)

    @property
    def dimension(self) -> int:
        return sum(self.codebooks.widths)

    def probabilities(self) -> Tensor:
        return self.logits.softmax(1)

    def _table(self) -> Tensor:
        def compute() -> Tensor:
            return self.logits.log_softmax(1).flatten(0, 1)

        return compute() if torch.is_grad_enabled() else once_a_pass(self, compute)

    def _rows(self, frames: Tensor) -> Tensor:
        """The rows of the table that each frame's codes name."""
        books, entries, _ = self.logits.shape
        return self.codebooks(frames) + entries * torch.arange(books, device=frames.device)

    def forward(self, frames: Tensor) -> Tensor:
        rows, table, log_weights = self._rows(frames), self._table(), self.log_weights()
        if on_kernels(frames) and not torch.is_grad_enabled():
            return self._score_on_kernels(rows.numpy(), table.numpy(), log_weights.numpy())
        joints = (
            nn.functional.embedding_bag(block, table, mode="sum") + log_weights
            for block in rows.split(max(1, _BLOCK_ELEMENTS // len(log_weights)))
        )
        return torch.cat([segment_logsumexp(j, self.owners, self.num_states) for j in joints])

    def _score_on_kernels(self, rows: np.ndarray, *model: np.ndarray) -> Tensor:
        scores = np.empty((len(rows), self.num_states), np.float32)
        order, lanes = np.argsort(self.sizes, kind="stable"), np.empty(LANES, np.float32)
        for states in np.split(order, range(LANES, len(order), LANES)):
            packed = np.empty((self.sizes[states[-1]], len(model[0]) + 1, LANES), np.float32)
            kernels.score_states(*model, self.splits, states, rows, scores, packed, lanes)
        return torch.from_numpy(scores)

    def score_pairs(self, frames: Tensor, rows: Tensor, states: Tensor) -> Tensor:
        if on_kernels(frames) and not torch.is_grad_enabled():
            occupancy = Occupancy(rows, states, torch.ones(len(rows)))
            return self._count_on_kernels(frames, occupancy, torch.empty(0, 0))
        entries, _, joint = self._joint(frames, rows, states)
        return segment_logsumexp(joint, entries, len(rows))

    def _joint(self, frames: Tensor, rows: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For every component of every pair: the pair, its cells of the table, and its score."""
        entries, components = self.components_of(states)
        cells = self._rows(frames)[rows[entries]] * len(self.owners) + components[:, None]
        return entries, cells, self._table().take(cells).sum(1) + self.log_weights()[components]

    def _count_on_kernels(self, frames: Tensor, occupancy: Occupancy, counts: Tensor) -> Tensor:
        scores, arrays = np.empty(len(occupancy.frames), np.float32), occupancy.arrays()
        kernels.score_and_count(
            self._table().numpy(),
            self.log_weights().numpy(),
            self.splits,
            self._rows(frames).numpy(),
            arrays,
            np.argsort(arrays[1], kind="stable"),
            scores,
            counts.numpy(),
            np.empty(self.sizes.max(), np.float32),
        )
        return torch.from_numpy(scores)

    def new_statistics(self) -> DiscreteStatistics:
        counts = torch.zeros_like(self.logits)
        return DiscreteStatistics(counts, counts.new_zeros((), dtype=torch.float64))

    @torch.no_grad()
    def accumulate(
        self, statistics: DiscreteStatistics, frames: Tensor, occupancy: Occupancy
    ) -> None:
        if on_kernels(frames):
            scores = self._count_on_kernels(frames, occupancy, statistics.counts.flatten(0, 1))
        else:
            entries, cells, joint = self._joint(frames, occupancy.frames, occupancy.columns)
            scores = segment_logsumexp(joint, entries, len(occupancy.frames))
            shares = (occupancy.weights[entries] * (joint - scores[entries]).exp())[:, None]
            shares = shares.to(statistics.counts).expand(cells.shape)
            statistics.counts.view(-1).index_add_(0, cells.flatten(), shares.flatten())
        statistics.log_likelihood += (scores * occupancy.weights).sum(dtype=torch.float64)

    @torch.no_grad()
    def update(
        self,
        statistics: DiscreteStatistics,
        config: DiscreteConfig,
        prior: "DiscreteMixtures | None" = None,
    ) -> "DiscreteMixtures":
        """Eq. 3, or with a ``prior`` Eq. 5. A component with no frames stays as it is."""
        frames = 1e-3 if prior is None else config.prior_frames
        counts = statistics.counts + frames * (prior or self).probabilities()
        weights = statistics.occupancy + 1e-3 * self.log_weights().exp()
        return self._rebuilt(counts, weights, config)

    @torch.no_grad()
    def mmi_update(
        self, numerator: Tensor, denominator: Tensor, config: DiscreteConfig
    ) -> "DiscreteMixtures":
        """Eq. 7 from two sets of counts, with the gradient of Eq. 9 and the constant of Eq. 10.

        Each distribution has its own constant. One that either set has not seen stays as it is.
        """
        slopes = _shares(numerator, numerator.sum(1, keepdim=True))
        slopes -= _shares(denominator, denominator.sum(1, keepdim=True))
        own, rival = numerator[0].sum(0), denominator[0].sum(0)
        slopes *= torch.minimum(own, rival) >= 1
        slopes += (-slopes).amax(1, keepdim=True).clamp(min=0) + config.epsilon

        totals = [self.state_sums(each)[self.owners] for each in (own, rival)]
        tilts = (_shares(own, totals[0]) - _shares(rival, totals[1])) * (
            torch.minimum(*totals) >= 1
        )
        steepest = tilts.new_zeros(self.num_states).scatter_reduce(0, self.owners, -tilts, "amax")
        weights = self.log_weights().exp() * (tilts + steepest[self.owners] + config.epsilon)
        return self._rebuilt(self.probabilities() * slopes, weights, config)

    def _rebuilt(
        self, masses: Tensor, weights: Tensor, config: DiscreteConfig
    ) -> "DiscreteMixtures":
        logits = _floored(masses / masses.sum(1, keepdim=True), config.floor)
        weights = (weights / self.state_sums(weights)[self.owners]).clamp(min=_WEIGHT_FLOOR)
        return DiscreteMixtures(self.sizes, self.codebooks, logits, weights.log())


def _shares(counts: Tensor, totals: Tensor) -> Tensor:
    return counts / totals.clamp(min=_TINY)


def _floored(probabilities: Tensor, floor: float) -> Tensor:
    """Logarithms, in which a codeword that training never saw is still possible."""
    return probabilities.clamp(min=floor / probabilities.shape[1]).log().log_softmax(1)
