"""Phone posteriors beside a first pass's frames, and the models that use both.

After Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse representation
phone identification features in automatic speech recognition using exponential families".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from combo.common.errors import require
from combo.common.parallel import parallel_map
from combo.emissions.statistics import GaussianStatistics
from combo.emissions.streams import Streams
from combo.features.dataset import Dataset
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import NON_SPEECH
from combo.papers.exponential.config import ThetaConfig
from combo.papers.exponential.families import Family
from combo.papers.exponential.mixtures import ExponentialMixtures
from combo.papers.exponential.product_tree import product_tree
from combo.system.aligner import Aligner
from combo.system.alignment import Alignment
from combo.system.model import AcousticModel
from combo.training.config import LdaConfig, TreeConfig
from combo.training.gaussian.stages import train_lda
from combo.training.trainer import Aligned, Fit, Trainer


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
