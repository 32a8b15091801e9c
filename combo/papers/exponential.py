"""Exponential families that add a phone's log posterior to each Gaussian of a mixture.

Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse representation phone
identification features in automatic speech recognition using exponential families".

Sparse representation phone identification features (SPIF) estimate each frame's phone posteriors
from training frames that are like it. The paper adds the log posterior of a state's own phone to
the sufficient statistics of its Gaussians (Eq. 8). That costs one more parameter for each, theta,
and gains about as much as combining two systems, with no weights to tune.

- ``exponential_spif`` computes the posteriors (section 2).
- This module has the families and their training (section 3), and model combination across two
  trees (section 4.1), with which the paper compares them.
- ``combo.fusion`` has its other comparisons: ROVER, N-best ROVER and cross-adaptation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.parallel import parallel_map
from combo.common.storable import storable
from combo.config.papers import ThetaConfig
from combo.config.training import LdaConfig, TreeConfig
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import GaussianStatistics, NaturalMixtures
from combo.emissions.streams import Streams
from combo.features.dataset import Dataset
from combo.features.front_end import FrontEnd
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import NON_SPEECH, POSITIONS
from combo.system.aligner import Aligner
from combo.system.alignment import Alignment
from combo.system.model import AcousticModel
from combo.training.gmm_stages import train_lda_mllt
from combo.training.trainer import Aligned, Fit, Trainer

_BISECTIONS = 60  # These narrow any bounds of theta to the precision of a float64.


class Family(Protocol):
    """An exponential family, whose log-density is ``theta @ statistics - log_partition(theta)``.

    This is Eq. 4. Parameters and statistics are (rows, parameters), with a row for each density.
    """

    def log_partition(self, theta: Tensor) -> Tensor:
        """Return the logarithm of each row's normaliser: (rows,)."""

    def estimate(self, means: Tensor) -> Tensor:
        """Return the likeliest valid parameters for these means of the sufficient statistics."""

    def valid(self, theta: Tensor) -> Tensor:
        """Return the nearest parameters that are allowed."""


@dataclass(frozen=True)
class Gaussian:
    """The Gaussians with diagonal covariance (Eq. 5), whose statistics are ``[x, x ** 2]``."""

    def log_partition(self, theta: Tensor) -> Tensor:
        linear, square = theta.chunk(2, dim=1)
        return ((-math.pi / square).log() / 2 - linear.square() / (4 * square)).sum(1)

    def estimate(self, means: Tensor) -> Tensor:
        centres, squares = means.chunk(2, dim=1)
        precisions = 1 / (squares - centres.square()).clamp(min=1e-10)
        return torch.cat([centres * precisions, -precisions / 2], dim=1)

    def valid(self, theta: Tensor) -> Tensor:
        linear, square = theta.chunk(2, dim=1)
        return torch.cat([linear, square.clamp(max=-1e-10)], dim=1)


@storable
@dataclass(frozen=True)
class Dirichlet:
    """The paper's model 1 (Eq. 9), for a point on the simplex of ``classes`` phones.

    Its statistic is the log of one coordinate. Theta is bounded against overtraining.
    """

    classes: int
    low: float  # the bounds of theta, which must be above -1
    high: float

    def log_partition(self, theta: Tensor) -> Tensor:
        return ((1 + theta).lgamma() - (self.classes + theta).lgamma())[:, 0]

    def estimate(self, means: Tensor) -> Tensor:
        """Bisect for the zero of the gradient in Eq. 12, which falls as theta rises."""
        low, high = torch.full_like(means, self.low), torch.full_like(means, self.high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rises = means > (1 + middle).digamma() - (self.classes + middle).digamma()
            low, high = torch.where(rises, middle, low), torch.where(rises, high, middle)
        return self.valid(low)

    def valid(self, theta: Tensor) -> Tensor:
        return theta.clamp(max(self.low, -0.999), self.high)


@storable
@dataclass(frozen=True)
class Exponential:
    """The paper's model 2 (Eq. 10), whose statistic is any value under zero."""

    high: float  # the bound of theta, which a posterior that is always one would take to infinity

    def log_partition(self, theta: Tensor) -> Tensor:
        return -theta.log()[:, 0]

    def estimate(self, means: Tensor) -> Tensor:
        """Return minus the inverse of the mean. Eq. 13 is printed with a wrong sign."""
        return self.valid(-1 / means.clamp(max=-1e-10))

    def valid(self, theta: Tensor) -> Tensor:
        return theta.clamp(1e-6, self.high)


@storable
class ExponentialMixtures(NaturalMixtures):
    """Gaussian mixtures in which each component also models the log posterior of its phone.

    A frame is that of ``gaussians``, and then the log posteriors of all the phones. As in the
    paper, the two parts are taken to be independent.

    Args:
        gaussians: The Gaussian part, with the mixture weights.
        phones: (tied states,), the phone of each.
        classes: The number of phones.
        family: The density of a log posterior.
        theta: (components, 1), the parameter of ``family`` in each.
    """

    phones: Tensor

    def __init__(
        self,
        gaussians: GaussianMixtures,
        phones: Tensor,
        classes: int,
        family: Family,
        theta: Tensor,
    ) -> None:
        super().__init__(gaussians.sizes, theta.device)
        self.gaussians, self.classes, self.family = gaussians, classes, family
        self.theta = nn.Parameter(theta.detach().float().clone())
        self.register_buffer("phones", phones)

    @property
    def dimension(self) -> int:
        return self.gaussians.dimension + self.classes

    def log_weights(self) -> Tensor:
        return self.gaussians.log_weights()

    def natural(self) -> tuple[Tensor, Tensor]:
        """Return weights on ``[x, x ** 2]`` of the whole frame, and each component's constant.

        Of the log posteriors, only that of a component's own phone has a weight, which is theta.
        """
        of_gaussians, theta = self.gaussians.natural()[0], self.family.valid(self.theta)
        # A theta that lies exactly on a bound must still get its gradient.
        theta = torch.where(theta == self.theta, self.theta, theta)
        log_partitions = Gaussian().log_partition(of_gaussians) + self.family.log_partition(theta)
        zeros = theta.new_zeros(len(theta), self.classes)
        linear, square = of_gaussians.chunk(2, dim=1)
        weights = [
            linear,
            zeros.scatter(1, self.phones[self.component_states, None], theta),
            square,
            zeros,
        ]
        return torch.cat(weights, dim=1), self.log_weights() - log_partitions

    @torch.no_grad()
    def update(self, statistics: GaussianStatistics, config: ThetaConfig) -> "ExponentialMixtures":
        """Return the model with the thetas that maximise Eq. 11, and with the same Gaussians.

        A component's mean log posterior is smoothed towards its state's, and that towards the mean
        over all states.
        """
        columns = self.gaussians.dimension + self.phones[self.component_states, None]
        sums, counts = statistics.moments.gather(1, columns), statistics.occupancy[:, None]
        prior = config.smoothing + 1e-6
        overall = sums.sum() / counts.sum()
        of_states = (self.state_sums(sums) + prior * overall) / (self.state_sums(counts) + prior)
        theta = self.family.estimate(
            (sums + prior * of_states[self.component_states]) / (counts + prior)
        )
        return ExponentialMixtures(self.gaussians, self.phones, self.classes, self.family, theta)

    def gaussian_part(self) -> GaussianMixtures:
        return self.gaussians

    def with_gaussian_part(self, gaussians: GaussianMixtures) -> "ExponentialMixtures":
        return ExponentialMixtures(gaussians, self.phones, self.classes, self.family, self.theta)

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        """Return the Gaussians' statistics under the whole model's posteriors, for eMLLR.

        This is section 3.4, where MLLR adapts the Gaussians and leaves theta alone.
        """
        statistics = self.new_statistics()
        self.accumulate(statistics, frames, occupancy)
        linear = torch.arange(self.gaussians.dimension)
        squares, count = linear + self.dimension, torch.tensor([-1])
        columns = torch.cat([linear, squares, count])
        return replace(statistics, moments=statistics.moments[:, columns])


def with_tied_theta(model: AcousticModel, theta: float) -> ExponentialMixtures:
    """Return the Gaussians of ``model`` with one ``theta`` for all, which needs no training.

    This is model 1 with every theta at its upper bound, where training leaves most of them. The
    normaliser is then the same everywhere, so a score just gains ``theta`` times the log posterior.
    """
    family = Dirichlet(len(model.hmm.inventory), 0.0, theta)
    return _untrained(model, family, theta)


def _untrained(model: AcousticModel, family: Family, theta: float) -> ExponentialMixtures:
    """Return the Gaussians of ``model`` in ``family``, with ``theta`` in every component."""
    phones = torch.from_numpy(model.tree.base_phones()).to(model.device)
    thetas = torch.full_like(model.gaussians.means[:, :1], theta)
    return ExponentialMixtures(model.gaussians, phones, len(model.hmm.inventory), family, thetas)


def train_thetas(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    both: FrontEnd,
    families: Sequence[Family],
    config: ThetaConfig,
) -> list[ExponentialMixtures]:
    """Train theta by EM in the aligned states, with the Gaussians fixed (section 3.3).

    The paper starts theta at zero, where model 2 has no normaliser. Here all components start at
    one, which gives the same first posteriors: those of the Gaussians alone.

    Args:
        trainer: Has the training data.
        model: Gives the Gaussians and the tree.
        aligned: Gives the states of the frames.
        both: Makes ``model``'s frames, and beside them the phones' log posteriors.
        families: The families to train, which share the first pass over the data.
        config: The iterations and the smoothing.

    Returns:
        The emissions for each family.
    """

    def accumulate(emissions: ExponentialMixtures) -> GaussianStatistics:
        current = model.replace(front_end=both, emissions=emissions)
        return Fit(current, trainer.data, aligned.alignments).statistics()

    starts = [_untrained(model, family, 1.0) for family in families]
    first_statistics = accumulate(starts[0])
    trained = []
    for emissions in starts:
        for iteration in range(config.iterations):
            statistics = accumulate(emissions) if iteration else first_statistics
            emissions = emissions.update(statistics, config)
        trained.append(emissions)
    return trained


def with_scaled_theta(emissions: ExponentialMixtures, scale: float) -> ExponentialMixtures:
    """Return the emissions with every theta multiplied by ``scale``.

    Theta is fitted on sentences that the first pass knows, where the posteriors are too good, so a
    smaller one may suit new speech.
    """
    parts = (emissions.gaussians, emissions.phones, emissions.classes, emissions.family)
    return ExponentialMixtures(*parts, scale * emissions.theta)


def add_posteriors(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    posteriors: FrontEnd,
    family: Family,
    config: ThetaConfig,
) -> AcousticModel:
    """Return ``model`` with Gaussians that also model the phones' log ``posteriors``.

    Of a model with several streams, only the first is changed.
    """
    first, streams = model.first_stream(), model.emissions
    parts = [first.front_end, posteriors]
    (exponential,) = train_thetas(trainer, first, aligned, FrontEnd.beside(parts), [family], config)
    if not isinstance(streams, Streams):
        return model.replace(front_end=FrontEnd.beside(parts), emissions=exponential)
    parts.append(model.front_end.columns(first.dimension, model.dimension))
    others, widths = list(streams.streams)[1:], [exponential.dimension, *streams.widths[1:]]
    emissions = Streams([exponential, *others], widths, streams.weights)
    return model.replace(front_end=FrontEnd.beside(parts), emissions=emissions)


def train_on_posteriors(
    trainer: Trainer,
    previous: AcousticModel,
    posteriors: FrontEnd,
    config: LdaConfig,
    tree: TreeConfig,
    variance_floor: float,
) -> AcousticModel:
    """Train the paper's SPIF baseline: Gaussians on log ``posteriors``, with a tree of their own.

    Most log posteriors lie at their floor, where variances would collapse, so this model has a
    ``variance_floor`` of its own.
    """
    floors = replace(trainer.config.gaussians, variance_floor=variance_floor)
    trainer = replace(trainer, config=replace(trainer.config, gaussians=floors))
    return train_lda_mllt(trainer, previous, config, tree, posteriors)


def combine_across_trees(
    front_end: FrontEnd, first: AcousticModel, second: AcousticModel, weights: Sequence[float]
) -> list[AcousticModel]:
    """Combine the log-likelihoods of two models that have trees of their own (Eq. 14).

    Args:
        front_end: Makes both models' frames, side by side.
        first: The model whose transitions are kept.
        second: A model with the same phones and topology.
        weights: The weights of ``first`` to try. ``second`` gets the rest of one.

    Returns:
        A model for each weight.
    """
    require(first.hmm.config == second.hmm.config, "Models must have the same HMMs to be combined.")
    tree, pairs = product_tree(first.tree, second.tree)
    states = torch.from_numpy(pairs).to(first.device)
    widths = [first.dimension, second.dimension]
    models = []
    for weight in weights:
        shares = torch.tensor([weight, 1 - weight], device=first.device).expand(len(pairs), 2)
        streams = Streams([first.emissions, second.emissions], widths, shares, states)
        models.append(
            AcousticModel(front_end, first.hmm, tree, streams, score_scale=first.score_scale)
        )
    return models


def product_tree(first: Tree, second: Tree) -> tuple[Tree, np.ndarray]:
    """Build one tree whose tied states are the pairs of two trees' states that a context can give.

    ``second`` is grafted on each leaf of ``first``, less the questions that are answered by then.

    Returns:
        The tree, and the two trees' states for each of its own: (tied states, 2).
    """
    require(
        np.array_equal(first.roots >= 0, second.roots >= 0),
        "Trees must have the same phones and topology to be combined.",
    )
    questions = np.concatenate([first.questions, second.questions])
    # A set of phones is an integer with a bit for each.
    phone_sets = [sum(1 << phone for phone in np.flatnonzero(row).tolist()) for row in questions]
    all_phones = (1 << questions.shape[1]) - 1
    tables = (first.nodes.tolist(), second.nodes.tolist())
    nodes: list[list[int]] = []
    pairs: dict[tuple[int, int], int] = {}
    # A node that is still to be filled has a cursor in each tree, and the phones that are possible
    # at each offset of the context.
    pending: list[tuple[int, list[int], dict[int, int]]] = []

    def add_node(cursors: list[int], possible: dict[int, int]) -> int:
        pending.append((len(nodes), cursors, possible))
        nodes.append([])
        return len(nodes) - 1

    roots = first.roots.copy()
    for base, part in np.argwhere(roots >= 0).tolist():
        in_any_position = ((1 << POSITIONS) - 1) << POSITIONS * base
        cursors = [first.roots[base, part], second.roots[base, part]]
        roots[base, part] = add_node(cursors, {0: in_any_position})
    while pending:
        node, cursors, possible = pending.pop()
        rows = [table[cursor] for table, cursor in zip(tables, cursors, strict=True)]
        side = 1 if rows[0][1] == LEAF else 0  # The second tree asks once the first is at a leaf.
        offset, question, yes, no = rows[side]
        if question == LEAF:
            state = pairs.setdefault((rows[0][2], rows[1][2]), len(pairs))
            nodes[node] = [0, LEAF, state, state]
            continue
        if side == 1:
            question += len(first.questions)
        phones, asked = possible.get(offset, all_phones), phone_sets[question]
        branches = []
        for child, remaining in [(yes, phones & asked), (no, phones & ~asked)]:
            if remaining:
                moved = [child, cursors[1]] if side == 0 else [cursors[0], child]
                branches.append((moved, possible | {offset: remaining}))
        if len(branches) == 1:  # The answer is known, so this node asks the next question instead.
            pending.append((node, *branches[0]))
        else:
            nodes[node] = [offset, question, *(add_node(*branch) for branch in branches)]
    context = max(first.context, second.context)
    return Tree(context, roots, np.array(nodes), questions), np.array(list(pairs))


def frame_accuracies(
    aligner: Aligner, posteriors: FrontEnd, train: Dataset, aligned: Aligned, dev: Dataset
) -> dict[str, float]:
    """Return the :func:`frame_accuracy` on ``train``, which is ``aligned``, and on ``dev``.

    ``dev`` needs transcripts, which ``aligner`` aligns.
    """
    return {
        "train": frame_accuracy(aligner.model, posteriors, train, aligned.alignments),
        "dev": frame_accuracy(aligner.model, posteriors, dev, aligner.align(dev)),
    }


def frame_accuracy(
    model: AcousticModel, posteriors: FrontEnd, data: Dataset, alignments: Sequence[Alignment]
) -> float:
    """Return the percentage of frames whose likeliest phone is that of ``model``'s alignment.

    Spoken noise is left out, since it stands for the phones of unknown words.
    """
    phones, noise = model.tree.base_phones(), NON_SPEECH.index("<spn>")

    def count(index: int) -> np.ndarray:
        best, alignment = posteriors(data[index]).values.argmax(1).cpu(), alignments[index]
        guessed, said = best.numpy()[alignment.frames], phones[alignment.states]
        is_right = (guessed == said)[said != noise]
        return np.array([is_right.sum(), len(is_right)])

    right, total = sum(parallel_map(count, range(len(data)), "Frame accuracy"), np.zeros(2))
    return round(100 * float(right / max(total, 1)), 2)
