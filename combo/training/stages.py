"""The stages of maximum-likelihood training. Each starts from the one before."""

from dataclasses import replace

import torch

from combo.common.parallel import parallel_sum
from combo.emissions.statistics import GaussianStatistics
from combo.features.layers import Deltas, Splice
from combo.graphs.config import HmmConfig
from combo.graphs.hmm import Hmm
from combo.system.fmllr import adapt
from combo.system.model import AcousticModel
from combo.training import sizes
from combo.training.config import LdaConfig, MonophoneConfig, SatConfig, TreeConfig, TriphoneConfig
from combo.training.initialisation import flat_start, retie
from combo.training.projections import estimate_lda, update_stc
from combo.training.trainer import Fit, Trainer


def train_monophones(trainer: Trainer, config: MonophoneConfig, hmm: HmmConfig) -> AcousticModel:
    """Context-independent phones on cepstra and deltas, from a flat start."""
    front_end = trainer.front_end.with_layers(Deltas())
    data = trainer.data.shortest(config.utterances)
    fit = flat_start(trainer, data, front_end, Hmm.untrained(hmm, trainer.inventory))
    gaussians = config.gaussians or sizes.monophone_gaussians(trainer.hours)
    return trainer.run_em(fit, config, gaussians).model


def train_triphones(
    trainer: Trainer, previous: AcousticModel, config: TriphoneConfig, tree: TreeConfig
) -> AcousticModel:
    """Tied context-dependent phones on the same features."""
    states, gaussians = sizes.tied_model(config, trainer.hours, share=2 / 3)
    fit = trainer.align(previous, trainer.data, best_path=True)
    fit = retie(trainer, fit, previous.front_end, states, tree)
    return trainer.run_em(fit, config, gaussians).model


def train_lda(
    trainer: Trainer, previous: AcousticModel, config: LdaConfig, tree: TreeConfig
) -> AcousticModel:
    """Spliced cepstra through LDA, with a semi-tied covariance."""
    states, gaussians = sizes.tied_model(config, trainer.hours)
    fit = trainer.align(previous, trainer.data, best_path=True)
    splice = Splice(config.splice)
    lda = estimate_lda(fit, trainer.front_end.with_layers(splice), config.dimension)
    fit = retie(trainer, fit, trainer.front_end.with_layers(splice, lda), states, tree)
    return trainer.run_em(fit, config, gaussians, update_stc, config.stc_updates).model


def train_sat(
    trainer: Trainer, previous: AcousticModel, config: SatConfig, tree: TreeConfig
) -> AcousticModel:
    """Speaker-adaptive training: the same features through each speaker's fMLLR transform."""

    def update_fmllr(fit: Fit) -> Fit:
        return replace(fit, data=adapt(fit.model, fit.data, fit.alignments, config.fmllr))

    states, gaussians = sizes.tied_model(config, trainer.hours)
    fit = update_fmllr(trainer.align(previous, trainer.data, best_path=True))
    fit = retie(trainer, fit, previous.front_end, states, tree)
    fit = trainer.run_em(fit, config, gaussians, update_fmllr, config.fmllr_updates)
    unadapted = fit.model.gaussians.update(unadapted_statistics(fit), trainer.config.gaussians)
    return fit.model.replace(unadapted=unadapted)


@torch.no_grad()
def unadapted_statistics(fit: Fit) -> GaussianStatistics:
    """Each component's share of the transformed frames, applied to the untransformed ones."""
    emissions = fit.model.gaussians

    def add(statistics: GaussianStatistics, index: int) -> None:
        batch = fit.data[index]
        plain = fit.model.front_end(batch.cepstra)
        occupancy = fit.alignments[index].occupancy(fit.data.device)
        statistics.add(plain.values, emissions.posteriors(batch.adapt(plain).values, occupancy)[0])

    return parallel_sum(add, emissions.new_statistics, range(len(fit.data)), "Statistics")
