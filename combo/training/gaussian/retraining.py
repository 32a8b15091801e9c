"""Single-pass retraining: the posteriors of one model, applied to the frames of another feature.

The equations are those of Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple
acoustic features for improved automatic speech recognition".
"""

import math
from dataclasses import replace

import torch

from combo.common.parallel import parallel_sum
from combo.emissions.config import GaussianConfig
from combo.emissions.statistics import GaussianStatistics
from combo.features.dataset import Dataset
from combo.features.front_end import FrontEnd
from combo.system.adaptation.fmllr import Fmllr, transformed
from combo.system.adaptation.prior import TransformPrior
from combo.system.model import AcousticModel
from combo.training.trainer import Fit

_SAMPLED_UTTERANCES, _SHORT_FRAMES = 500, 300


@torch.no_grad()
def single_pass_statistics(primary: Fit, front_end: FrontEnd, data: Dataset) -> GaussianStatistics:
    """The frames of ``front_end`` in ``data``, shared among the components as ``primary``'s are."""
    emissions, dimension = primary.model.gaussians, front_end(data[0]).values.shape[1]

    def add(statistics: GaussianStatistics, index: int) -> None:
        batch, occupancy = data[index], primary.alignments[index].occupancy(data.device)
        own = primary.model.frames(primary.data[index]).values
        statistics.add(
            transformed(front_end(batch), batch).values, emissions.posteriors(own, occupancy)[0]
        )

    def zeros() -> GaussianStatistics:
        return GaussianStatistics.zeros(len(emissions.means), dimension, data.device)

    return parallel_sum(add, zeros, range(len(data)), "Statistics")


def unadapted_statistics(fit: Fit) -> GaussianStatistics:
    """Each component's share of the transformed frames, applied to the untransformed ones."""
    return single_pass_statistics(fit, fit.model.front_end, fit.data.adapted({}))


def with_speaker_independent(fit: Fit, config: GaussianConfig) -> AcousticModel:
    """A speaker-adapted model, with the Gaussians and the prior that new speakers start from."""
    gaussians = fit.model.gaussians.update(unadapted_statistics(fit), config)
    transforms = torch.stack(list(fit.data.transforms[Fmllr.name].values()))
    prior = TransformPrior.estimate(fit.model.gaussians, transforms, _short_means(fit))
    return fit.model.with_adaptation(Fmllr(gaussians, [prior]))


@torch.no_grad()
def _short_means(fit: Fit) -> torch.Tensor:
    """Return the mean frame of the first seconds of some utterances, before any transform."""
    spoken = [utterance for utterance in fit.data.utterances if utterance.length]
    stride = math.ceil(len(spoken) / _SAMPLED_UTTERANCES)
    data, means = replace(fit.data, utterances=spoken[::stride], spool=None), []
    for index in range(len(data)):
        frames = fit.model.front_end(data[index])
        utterances = frames.values.cpu().split(frames.lengths.tolist())
        means += [values[:_SHORT_FRAMES].mean(0) for values in utterances]
    return torch.stack(means)
