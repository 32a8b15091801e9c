"""Gaussian mixtures in which each component also models the log posterior of its phone (Eq. 8)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.parallel import parallel_map, shared_map
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.config.decoding import Pruning
from combo.config.papers import SpifConfig, ThetaConfig
from combo.config.training import LdaConfig, TreeConfig
from combo.emissions.base import Occupancy, as_kind
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import GaussianStatistics, NaturalMixtures
from combo.emissions.streams import Streams
from combo.features.dataset import Dataset
from combo.features.front_end import FrontEnd
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import NON_SPEECH, POSITIONS
from combo.papers.exponential_spif import LatticeSpif, Spif, best_gaussians, owners_of, windows_of
from combo.system.aligner import Aligner
from combo.system.alignment import Alignment
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel
from combo.training.stages import train_lda
from combo.training.trainer import Aligned, Fit, Trainer

# --- Exponential families: a log-density is ``theta @ statistics - log_partition(theta)``.
#
# After section 3 of Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse
# representation phone identification features in automatic speech recognition using exponential
# families".

_BISECTIONS = 60


class Family(Protocol):
    """Parameters and statistics are (rows, parameters)."""

    def log_partition(self, theta: Tensor) -> Tensor:
        """One value for each row."""

    def estimate(self, means: Tensor) -> Tensor:
        """The likeliest valid parameters for these means of the sufficient statistics."""

    def valid(self, theta: Tensor) -> Tensor:
        """The nearest parameters that are allowed."""


@dataclass(frozen=True)
class Gaussian:
    """Eq. 5. The statistics are ``[x, x ** 2]``."""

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
    """Model 1, Eq. 9: a point on the simplex, of which the statistic is one coordinate's log."""

    classes: int
    low: float  # the bounds of theta, which must be above -1
    high: float

    def log_partition(self, theta: Tensor) -> Tensor:
        return ((1 + theta).lgamma() - (self.classes + theta).lgamma())[:, 0]

    def estimate(self, means: Tensor) -> Tensor:
        """Where the gradient of Eq. 12, which falls as theta rises, is zero."""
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
    """Model 2, Eq. 10: the statistic is any value under zero."""

    high: float  # the bound of theta, which a posterior that is always one would take to infinity

    def log_partition(self, theta: Tensor) -> Tensor:
        return -theta.log()[:, 0]

    def estimate(self, means: Tensor) -> Tensor:
        return self.valid(-1 / means.clamp(max=-1e-10))

    def valid(self, theta: Tensor) -> Tensor:
        return theta.clamp(1e-6, self.high)


# --- Gaussian mixtures in which each component also models the log posterior of its phone (Eq. 8).


@storable
class ExponentialMixtures(NaturalMixtures):
    """A frame is that of ``gaussians``, and then the log posteriors of ``classes`` phones.

    Args:
        phones: The class of each tied state.
        theta: The parameter of ``family`` in each component, (components, 1).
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
        of_frames, theta = self.gaussians.natural()[0], self.family.valid(self.theta)
        theta = torch.where(theta == self.theta, self.theta, theta)  # a gradient at the bounds too
        log_partitions = Gaussian().log_partition(of_frames) + self.family.log_partition(theta)
        zeros = theta.new_zeros(len(theta), self.classes)
        linear, square = of_frames.chunk(2, dim=1)
        weights = [linear, zeros.scatter(1, self.phones[self.owners, None], theta), square, zeros]
        return torch.cat(weights, dim=1), self.log_weights() - log_partitions

    @torch.no_grad()
    def update(self, statistics: GaussianStatistics, config: ThetaConfig) -> "ExponentialMixtures":
        """Eq. 11, with the Gaussians fixed. A component leans on its state, and that on all."""
        columns = self.gaussians.dimension + self.phones[self.owners, None]
        sums, counts = statistics.moments.gather(1, columns), statistics.occupancy[:, None]
        prior = config.smoothing + 1e-6
        overall = sums.sum() / counts.sum()
        of_states = (self.state_sums(sums) + prior * overall) / (self.state_sums(counts) + prior)
        theta = self.family.estimate((sums + prior * of_states[self.owners]) / (counts + prior))
        return ExponentialMixtures(self.gaussians, self.phones, self.classes, self.family, theta)

    def gaussian_part(self) -> GaussianMixtures:
        return self.gaussians

    def with_gaussian_part(self, gaussians: GaussianMixtures) -> "ExponentialMixtures":
        return ExponentialMixtures(gaussians, self.phones, self.classes, self.family, self.theta)

    def gaussian_statistics(self, frames: Tensor, occupancy: Occupancy) -> GaussianStatistics:
        """For eMLLR (section 3.4)."""
        self.accumulate(statistics := self.new_statistics(), frames, occupancy)
        own = torch.arange(self.gaussians.dimension)
        kept = torch.cat([own, own + self.dimension, torch.tensor([-1])])
        return replace(statistics, moments=statistics.moments[:, kept])


# --- One tree whose tied states are the pairs of two trees' states that any context can give.


def product_tree(first: Tree, second: Tree) -> tuple[Tree, np.ndarray]:
    """The tree, and each of its states as a pair: (tied states, 2).

    ``second`` is grafted on each leaf of ``first``, less the questions that are answered by then.
    """
    require(
        np.array_equal(first.roots >= 0, second.roots >= 0),
        "Trees must have the same phones and topology to be combined.",
    )
    questions = np.concatenate([first.questions, second.questions])
    phone_sets = [sum(1 << phone for phone in np.flatnonzero(row).tolist()) for row in questions]
    trees, everything = (first.nodes.tolist(), second.nodes.tolist()), (1 << questions.shape[1]) - 1
    roots, nodes, pairs = first.roots.copy(), list[list[int]](), dict[tuple[int, ...], int]()
    pending: list[tuple[int, list[int], dict[int, int]]] = []

    def add(places: list[int], possible: dict[int, int]) -> int:
        """A node at these ``places`` in both trees, for the phones possible at each offset."""
        pending.append((len(nodes), places, possible))
        nodes.append([])
        return len(nodes) - 1

    for base, part in np.argwhere(roots >= 0).tolist():
        own = ((1 << POSITIONS) - 1) << POSITIONS * base
        roots[base, part] = add([roots[base, part], second.roots[base, part]], {0: own})
    while pending:
        node, places, possible = pending.pop()
        rows = [tree[place] for tree, place in zip(trees, places, strict=True)]
        side = int(rows[0][1] == LEAF)
        offset, question, *children = rows[side]
        if question == LEAF:
            state = pairs.setdefault((rows[0][2], rows[1][2]), len(pairs))
            nodes[node] = [0, LEAF, state, state]
            continue
        question += side * len(first.questions)
        phones = possible.get(offset, everything)
        answers = [
            ([child, places[1]] if side == 0 else [places[0], child], possible | {offset: left})
            for child, left in zip(
                children,
                (phones & phone_sets[question], phones & ~phone_sets[question]),
                strict=True,
            )
            if left
        ]
        if len(answers) == 1:
            pending.append((node, *answers[0]))
        else:
            nodes[node] = [offset, question, *(add(*answer) for answer in answers)]
    context = max(first.context, second.context)
    return Tree(context, roots, np.array(nodes), questions), np.array(list(pairs))


# --- Phone posteriors beside a first pass's frames, and the models that use both.
#
# After Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse
# representation
# phone identification features in automatic speech recognition using exponential families".


def frame_accuracies(
    aligner: Aligner, posteriors: FrontEnd, train: Dataset, aligned: Aligned, dev: Dataset
) -> dict[str, float]:
    """On ``train``, which is ``aligned``, and on transcribed ``dev``."""
    return {
        "train": frame_accuracy(aligner.model, posteriors, train, aligned.alignments),
        "dev": frame_accuracy(aligner.model, posteriors, dev, aligner.align(dev)),
    }


def frame_accuracy(
    model: AcousticModel, posteriors: FrontEnd, data: Dataset, alignments: Sequence[Alignment]
) -> float:
    """The percentage of frames whose likeliest phone is that of ``model``'s alignment.

    Spoken noise is left out, since it stands for the phones of unknown words.
    """
    phones, noise = model.tree.base_phones(), NON_SPEECH.index("<spn>")

    def count(index: int) -> np.ndarray:
        best, alignment = posteriors(data[index]).values.argmax(1).cpu(), alignments[index]
        found, said = best.numpy()[alignment.frames], phones[alignment.states]
        is_right = (found == said)[said != noise]
        return np.array([is_right.sum(), len(is_right)])

    right, total = sum(parallel_map(count, range(len(data)), "Frame accuracy"), np.zeros(2))
    return round(100 * float(right / max(total, 1)), 2)


def train_thetas(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    both: FrontEnd,
    families: Sequence[Family],
    config: ThetaConfig,
) -> list[ExponentialMixtures]:
    """Section 3.3, for each family: EM on the frames of ``both``, in the aligned states.

    Components start with equal parameters, so the first posteriors are those of the Gaussians.
    """
    gaussians, classes = model.gaussians, len(model.hmm.inventory)
    phones = torch.from_numpy(model.tree.base_phones()).to(model.device)
    ones = torch.ones_like(gaussians.means[:, :1])

    def statistics(emissions: ExponentialMixtures) -> GaussianStatistics:
        current = model.replace(front_end=both, emissions=emissions)
        return Fit(current, trainer.data, aligned.alignments).statistics()

    starts = [ExponentialMixtures(gaussians, phones, classes, each, ones) for each in families]
    first, trained = statistics(starts[0]), []
    for emissions in starts:
        for iteration in range(config.iterations):
            emissions = emissions.update(statistics(emissions) if iteration else first, config)
        trained.append(emissions)
    return trained


def with_scaled_theta(emissions: ExponentialMixtures, scale: float) -> ExponentialMixtures:
    """Theta is fitted on sentences that the first pass knows, where posteriors are too good."""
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
    """``model``, whose Gaussians or whose first stream also model the phones' ``posteriors``."""
    first, streams = model.first_stream(), model.emissions
    parts = [first.front_end, posteriors]
    (own,) = train_thetas(trainer, first, aligned, FrontEnd.beside(parts), [family], config)
    if not isinstance(streams, Streams):
        return model.replace(front_end=FrontEnd.beside(parts), emissions=own)
    parts.append(model.front_end.columns(first.dimension, model.dimension))
    others, widths = list(streams.streams)[1:], [own.dimension, *streams.widths[1:]]
    emissions = Streams([own, *others], widths, streams.weights)
    return model.replace(front_end=FrontEnd.beside(parts), emissions=emissions)


def train_on_posteriors(
    trainer: Trainer,
    previous: AcousticModel,
    posteriors: FrontEnd,
    config: LdaConfig,
    tree: TreeConfig,
    variance_floor: float,
) -> AcousticModel:
    """Gaussians on log posteriors. Most are at their floor, where variances would collapse."""
    floors = replace(trainer.config.gaussians, variance_floor=variance_floor)
    trainer = replace(trainer, config=replace(trainer.config, gaussians=floors))
    return train_lda(trainer, previous, config, tree, posteriors)


def combine_across_trees(
    front_end: FrontEnd, first: AcousticModel, second: AcousticModel, weights: Sequence[float]
) -> list[AcousticModel]:
    """Eq. 14 for each weight of ``first``. ``front_end`` gives both models' frames side by side."""
    require(first.hmm.config == second.hmm.config, "Models must have the same HMMs to be combined.")
    tree, pairs = product_tree(first.tree, second.tree)
    states, models = torch.from_numpy(pairs).to(first.device), []
    for weight in weights:
        shares = torch.tensor([weight, 1 - weight], device=first.device).expand(len(pairs), 2)
        widths = [first.dimension, second.dimension]
        streams = Streams([first.emissions, second.emissions], widths, shares, states)
        models.append(
            AcousticModel(front_end, first.hmm, tree, streams, score_scale=first.score_scale)
        )
    return models


# --- The training frames from which SPIF's dictionaries are drawn.

_LEAST_SPEAKERS = 4  # for one to be left out of its own dictionaries


def collect_pools(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, floor: float, config: SpifConfig
) -> LatticeSpif:
    """A random few of the frames that are aligned to each tied state, with their neighbours."""
    data, config = trainer.data, _leaving_out(config, trainer.data)
    states = [alignment.states for alignment in aligned.alignments]
    kept, places = _drawn(states, config.pool, trainer.seed)
    frames, windows, owners, stored = [], [], [], 0
    for index, (alignment, own) in enumerate(zip(aligned.alignments, places, strict=True)):
        batch, rows = data[index], torch.from_numpy(alignment.frames[own >= 0]).long()
        values = model.frames(batch)
        needed, inverse = windows_of(values, config).cpu()[rows].unique(return_inverse=True)
        frames.append(values.values[needed.to(data.device)].half())
        windows.append((inverse + stored).int())
        owners.append(owners_of(batch, config.leave_out)[rows])
        stored += len(needed)
    order = torch.from_numpy(np.argsort(np.concatenate([own[own >= 0] for own in places])))
    return LatticeSpif(
        torch.cat(frames),
        torch.cat(windows)[order].to(data.device),
        torch.cat(owners)[order].to(data.device),
        sizes=np.bincount(kept, minlength=model.tree.num_states),
        phones=model.tree.base_phones(),
        classes=len(model.hmm.inventory),
        floor=floor,
        config=config,
    )


def collect_exemplars(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    pruning: Pruning,
    floor: float,
    config: SpifConfig,
) -> Spif:
    """A random few of the frames that a search gives each Gaussian, with their true phones.

    ``model`` is that of a first pass.
    """
    data, gaussians = trainer.data, model.gaussians
    first_pass = as_kind(FirstPass, model.front_end.extractors[0])
    config = _leaving_out(config, data)

    def choices(index: int) -> np.ndarray:
        return best_gaussians(first_pass, data[index], pruning)[aligned.alignments[index].frames]

    best = list(shared_map(choices, range(len(data)), "Exemplars"))
    kept, places = _drawn(best, max(config.exemplars), trainer.seed)
    exemplars = torch.empty(len(kept), model.dimension, dtype=torch.half, device=data.device)
    phones, owners = torch.empty(2, len(kept), dtype=torch.int32, device=data.device)
    base_phones = model.tree.base_phones()
    for index, own in enumerate(places):
        alignment, rows = aligned.alignments[index].where(own >= 0), own[own >= 0]
        batch, taken = data[index], alignment.frames.astype(np.int64)
        exemplars[rows] = nn.functional.normalize(model.frames(batch).values[taken], dim=1).half()
        phones[rows] = phones.new_tensor(base_phones[alignment.states])
        owners[rows] = owners_of(batch, config.leave_out)[taken].to(data.device)
    sizes = np.bincount(kept, minlength=len(gaussians.means))
    neighbours = nearest_gaussians(gaussians, len(config.exemplars))
    classes = len(model.hmm.inventory)
    return Spif(exemplars, phones, owners, sizes, neighbours, classes, floor, config)


@torch.no_grad()
def nearest_gaussians(gaussians: GaussianMixtures, count: int) -> np.ndarray:
    """Each Gaussian, and then those whose means are nearest to its own."""
    means, rows = gaussians.means, []
    for own in torch.arange(len(means), device=means.device).split(1024):
        distances = torch.cdist(means[own], means).scatter(1, own[:, None], -1.0)
        rows.append(distances.topk(min(count, len(means)), largest=False).indices)
    return torch.cat(rows).cpu().numpy()


def _drawn(parts: list[np.ndarray], most: int, seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Up to ``most`` entries of each class, at random. ``parts`` have the class of each entry.

    Gives their classes in order, and the place among them of each part's entries, or -1.
    """
    classes = np.concatenate(parts)
    order = np.lexsort((np.random.default_rng(seed).random(len(classes)), classes))
    ranks = np.arange(len(classes)) - np.searchsorted(classes[order], classes[order])
    kept, places = order[ranks < most], np.full(len(classes), -1)
    places[kept] = np.arange(len(kept))
    return classes[kept], np.split(places, splits_of([len(part) for part in parts])[1:-1])


def _leaving_out(config: SpifConfig, data: Dataset) -> SpifConfig:
    """With ``auto`` decided."""
    if config.leave_out != "auto":
        return config
    speakers = len({utterance.speaker for utterance in data.utterances})
    return replace(config, leave_out="speaker" if speakers >= _LEAST_SPEAKERS else "utterance")
