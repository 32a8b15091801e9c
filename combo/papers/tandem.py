"""Tandem features: a network combines several features, and Gaussians model its outputs.

This follows Plahl, Schlüter and Ney, "Improved acoustic feature combination for LVCSR by neural
networks". A classifier of frames reads a window of all the features (section 2.1). Its outputs are
reduced by a PCA (section 2.2) and joined to the MFCC after their LDA (section 3.1), and Gaussians
are trained on the result. The paper compares this with one LDA over all the features (section 5.1).

This module has the network and the front ends, and ``tandem_training`` trains the network.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import torch
from torch import Tensor, nn

from combo.common.storable import storable
from combo.config.training import LdaConfig, PcaConfig, TreeConfig, tied_model_size
from combo.features.frames import Deltas, Frames, Projection
from combo.features.front_end import FrontEnd
from combo.system.model import AcousticModel
from combo.training.gmm_initialisation import retie
from combo.training.lda_mllt import estimate_pca, update_stc
from combo.training.trainer import Aligned, Fit, Trainer

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "gelu": nn.functional.gelu,
    "sigmoid": torch.sigmoid,
    "tanh": torch.tanh,
    "linear": nn.Identity(),
}
# The frames that go through the network at once. A CPU is fastest if they stay in its cache.
_CPU_BLOCK_FRAMES = 1024
_GPU_BLOCK_FRAMES = 65536


@storable
class Dense(nn.Module):
    """A linear layer and its activation.

    Args:
        weight: The matrix, of shape (outputs, inputs). It is copied.
        bias: The offsets, of shape (outputs,).
        activation: One of ``relu``, ``gelu``, ``sigmoid``, ``tanh`` and ``linear``.
    """

    def __init__(self, weight: Tensor, bias: Tensor, activation: str) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.detach().clone())
        self.bias = nn.Parameter(bias.detach().clone())
        self.activation = activation

    def forward(self, values: Tensor) -> Tensor:
        return _ACTIVATIONS[self.activation](nn.functional.linear(values, self.weight, self.bias))


@storable
class TandemNetwork(nn.Module):
    """A classifier of frames in context, which serves as a layer of a front end.

    Args:
        context: The neighbours on either side that are spliced to each frame.
        layers: The layers, from the spliced frames to the outputs.
        log_posteriors: Whether the outputs go through a log-softmax. Those of a bottleneck do not.
    """

    is_costly = True  # so its outputs are archived, and not computed again for each pass

    def __init__(self, context: int, layers: Iterable[Dense], log_posteriors: bool = True) -> None:
        super().__init__()
        self.context = context
        self.layers = nn.ModuleList(layers)
        self.log_posteriors = log_posteriors

    @staticmethod
    def untrained(
        context: int, sizes: list[int], activations: list[str], random: torch.Generator
    ) -> "TandemNetwork":
        """Return a network with random weights.

        Args:
            context: The neighbours on either side of a frame.
            sizes: The widths, from that of the spliced inputs to the number of classes.
            activations: The activation of each layer, so one fewer than ``sizes``.
            random: The source of the weights.
        """
        layers = []
        for (inputs, outputs), activation in zip(pairwise(sizes), activations, strict=True):
            weight = torch.randn(outputs, inputs, generator=random) / math.sqrt(inputs)
            layers.append(Dense(weight, torch.zeros(outputs), activation))
        return TandemNetwork(context, layers)

    @property
    def num_inputs(self) -> int:
        """Return the size of a frame that is spliced with its neighbours."""
        return self.get_parameter("layers.0.weight").shape[1]

    def cut_at_bottleneck(self) -> "TandemNetwork":
        """Return the network without its output layer."""
        layers = [layer for layer in self.layers[:-1] if isinstance(layer, Dense)]
        return TandemNetwork(self.context, layers, log_posteriors=False)

    def outputs(self, windows: Tensor, dropout: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Return the last layer's values, of shape (frames, outputs), before any softmax.

        Args:
            windows: Frames that are spliced already, of shape (frames, inputs).
            dropout: In training, this is applied after each layer that is not linear.
        """
        values = windows
        for layer in self.layers:
            values = layer(values)
            if dropout is not None and layer.activation != "linear":
                values = dropout(values)
        return values

    def forward(self, frames: Frames) -> Frames:
        block = _CPU_BLOCK_FRAMES if frames.values.device.type == "cpu" else _GPU_BLOCK_FRAMES
        blocks = []
        for neighbours in frames.neighbours(self.context).split(block):
            outputs = self.outputs(frames.spliced(neighbours))
            blocks.append(outputs.log_softmax(1) if self.log_posteriors else outputs)
        return frames.with_values(torch.cat(blocks))


def with_derivatives(features: FrontEnd) -> FrontEnd:
    """Return the cepstra, their deltas, and the second delta of the first, as in section 2.1."""
    cepstra = sum(extractor.dimension for extractor in features.extractors)
    return features.then(Deltas()).columns(0, 2 * cepstra + 1)


def principal_components(trainer: Trainer, features: FrontEnd, variance: float) -> FrontEnd:
    """Return ``features`` in the fewest principal components that hold this share of variance.

    That removes the weak directions in which two views of one spectrum differ. An LDA would scale
    those up, since they tell the training speakers' states apart far better than anyone else's.
    """
    config = PcaConfig(variance, max_dimension=features.dimension)
    return features.then(estimate_pca(trainer.data, features, config))


def join_features(
    trainer: Trainer, lda: FrontEnd, inputs: FrontEnd, network: TandemNetwork, config: PcaConfig
) -> FrontEnd:
    """Return the ``lda`` features, beside the principal components of the network's outputs."""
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
    """Train a new tree and Gaussians on ``features``, from the alignments of ``previous``.

    The features get no further LDA, but they do get a semi-tied covariance.
    """
    states, gaussians = tied_model_size(config, trainer.hours)
    identity = Projection(torch.eye(features(trainer.data[0]).values.shape[1]))
    fit = Fit(previous, trainer.data, aligned.alignments)
    fit = retie(trainer, fit, features.then(identity), states, tree)
    return trainer.run_em(fit, config, gaussians, update_stc, config.stc_updates).model
