"""The tandem front end, and Gaussians on it.

After Plahl, Schlüter and Ney, "Improved acoustic feature combination for LVCSR by neural networks".
"""

import torch

from combo.features.front_end import FrontEnd
from combo.features.layers import Deltas, Projection
from combo.papers.tandem.network import TandemNetwork
from combo.system.model import AcousticModel
from combo.training.config import LdaConfig, PcaConfig, TreeConfig
from combo.training.gaussian import sizes
from combo.training.gaussian.initialisation import retie
from combo.training.gaussian.projections import estimate_pca, update_stc
from combo.training.trainer import Aligned, Fit, Trainer


def with_derivatives(features: FrontEnd) -> FrontEnd:
    """Cepstra, their deltas, and the second delta of the first: 33 values from 16."""
    size = sum(extractor.dimension for extractor in features.extractors)
    return features.then(Deltas()).columns(0, 2 * size + 1)


def principal_components(trainer: Trainer, features: FrontEnd, variance: float) -> FrontEnd:
    """``features`` without the weak directions in which two views of one spectrum differ.

    An LDA would scale those up, and they tell the training speakers' states apart far better
    than anyone else's.
    """
    config = PcaConfig(variance, max_dimension=features.dimension)
    return features.then(estimate_pca(trainer.data, features, config))


def join_features(
    trainer: Trainer, lda: FrontEnd, inputs: FrontEnd, network: TandemNetwork, config: PcaConfig
) -> FrontEnd:
    """The ``lda`` features, and beside them the principal components of the network's outputs."""
    outputs = inputs.then(network)
    return FrontEnd.beside([lda, outputs.then(estimate_pca(trainer.data, outputs, config))])


def train_on_features(
    trainer: Trainer,
    previous: AcousticModel,
    aligned: Aligned,
    features: FrontEnd,
    config: LdaConfig,
    tree: TreeConfig,
) -> AcousticModel:
    """A new tree and Gaussians on ``features`` as they are, but for a semi-tied covariance."""
    states, gaussians = sizes.tied_model(config, trainer.hours)
    identity = Projection(torch.eye(features(trainer.data[0]).values.shape[1]))
    fit = Fit(previous, trainer.data, aligned.alignments)
    fit = retie(trainer, fit, features.then(identity), states, tree)
    return trainer.run_em(fit, config, gaussians, update_stc, config.stc_updates).model
