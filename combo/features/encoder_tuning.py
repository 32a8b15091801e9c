"""What lets the top layers of a pretrained encoder be fine-tuned at a low cost.

:class:`TunedLayers` opens those layers to training, whole or through low-rank adapters, as in Hu et
al., "LoRA: Low-rank adaptation of large language models". The adapters are then added into the
weights, so a tuned encoder is as large and as fast as it was. The losses and the loops that train
them are in ``training.encoder_trainer``.
"""

import math

import torch
from torch import Tensor, nn

from combo.features.encoder import Encoder, rounded


class LowRankAdapter(nn.Module):
    """A change of low rank to the matrix of a linear layer. It starts at zero."""

    def __init__(self, linear: nn.Linear, rank: int, generator: torch.Generator) -> None:
        super().__init__()
        down = torch.randn(rank, linear.in_features, generator=generator)
        self.down = nn.Parameter(down / math.sqrt(linear.in_features))
        self.up = nn.Parameter(torch.zeros(linear.out_features, rank))
        linear.register_forward_hook(self)

    def forward(self, linear: nn.Linear, inputs: tuple[Tensor], output: Tensor) -> Tensor:
        """Return the layer's output with the change, whose own matrix is never formed."""
        return output + inputs[0] @ self.down.T @ self.up.T


class TunedLayers(nn.Module):
    """The parameters that fine-tune an encoder. All the encoder's others are frozen.

    Args:
        encoder: It is changed in place, so it should be a copy.
        count: How many of its top layers are tuned, or None for all of them.
        rank: The rank of an adapter for each of their linear layers, beside which only their biases
            and norms are trained. With zero, all their weights are trained.
        seed: The seed of the adapters.
    """

    def __init__(self, encoder: Encoder, count: int | None, rank: int, seed: int) -> None:
        super().__init__()
        layers = encoder.network.stack[encoder.frozen_depth(count) :]
        encoder.requires_grad_(False)
        self.weights = nn.ParameterList(
            weight.requires_grad_(True)
            for weight in layers.parameters()
            if not rank or weight.dim() == 1
        )
        encoder.widen()
        linears = [part for part in layers.modules() if rank and isinstance(part, nn.Linear)]
        generator = torch.Generator().manual_seed(seed)
        self._adapted = [(part.weight, LowRankAdapter(part, rank, generator)) for part in linears]
        self.adapters = nn.ModuleList(adapter for _, adapter in self._adapted)
        self.adapters.to(encoder.window.device)
        self._names = {id(weight): key for key, weight in encoder.network.model.named_parameters()}
        self._is_rounded = encoder.mixed_precision

    @torch.no_grad()
    def changed_weights(self) -> dict[str, Tensor]:
        """Return the weights that training has changed, for :meth:`Encoder.tuned`."""
        changed = {self._names[id(weight)]: weight.detach() for weight in self.weights}
        for weight, adapter in self._adapted:
            changed[self._names[id(weight)]] = weight + adapter.up @ adapter.down
        if self._is_rounded:
            return {key: rounded(weight) for key, weight in changed.items()}
        return changed
