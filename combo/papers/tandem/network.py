"""The tandem network: a classifier of frames in context, as a layer of the front end."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import torch
from torch import Tensor, nn

from combo.common.storage import storable
from combo.features.frames import Frames

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "gelu": nn.functional.gelu,
    "sigmoid": torch.sigmoid,
    "tanh": torch.tanh,
    "linear": nn.Identity(),
}
_CPU_BLOCK, _GPU_BLOCK = 1024, 65536  # frames at once


@storable
class Dense(nn.Module):
    def __init__(self, weight: Tensor, bias: Tensor, activation: str) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.detach().clone())  # (outputs, inputs)
        self.bias, self.activation = nn.Parameter(bias.detach().clone()), activation

    def forward(self, values: Tensor) -> Tensor:
        return ACTIVATIONS[self.activation](nn.functional.linear(values, self.weight, self.bias))


@storable
class TandemNetwork(nn.Module):
    """Layers over each frame and ``context`` neighbours on either side.

    It gives log posteriors, or else the last layer's outputs, as where it was cut at a bottleneck.
    """

    is_costly = True

    def __init__(self, context: int, layers: Iterable[Dense], log_posteriors: bool = True) -> None:
        super().__init__()
        self.context, self.layers = context, nn.ModuleList(layers)
        self.log_posteriors = log_posteriors

    @staticmethod
    def untrained(
        context: int, sizes: list[int], activations: list[str], random: torch.Generator
    ) -> "TandemNetwork":
        """``sizes`` runs from the inputs, context included, to the classes."""
        layers = []
        for (inputs, outputs), activation in zip(pairwise(sizes), activations, strict=True):
            weight = torch.randn(outputs, inputs, generator=random) / math.sqrt(inputs)
            layers.append(Dense(weight, torch.zeros(outputs), activation))
        return TandemNetwork(context, layers)

    def cut_at_bottleneck(self) -> "TandemNetwork":
        """The network without its output layer."""
        *kept, _ = self.layers
        return TandemNetwork(self.context, kept, log_posteriors=False)  # type: ignore[arg-type]

    def outputs(self, windows: Tensor, dropout: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The last layer's values for spliced frames. Only training passes a ``dropout``."""
        for layer in self.layers:
            windows = layer(windows)
            if dropout is not None and layer.activation != "linear":
                windows = dropout(windows)
        return windows

    def forward(self, frames: Frames) -> Frames:
        block = _CPU_BLOCK if frames.values.device.type == "cpu" else _GPU_BLOCK
        rows = frames.neighbours(self.context).split(block)
        values = (self.outputs(frames.spliced(neighbours)) for neighbours in rows)
        return frames.with_values(
            torch.cat([each.log_softmax(1) if self.log_posteriors else each for each in values])
        )
