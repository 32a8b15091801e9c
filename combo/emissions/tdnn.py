"""The factorised time-delay network (TDNN-F) that the hybrid trains by lattice-free MMI.

It follows Povey et al., "Semi-orthogonal low-rank matrix factorization for deep neural networks",
and the ``tdnnf-layer`` of Kaldi's chain recipes. Here the first layer already subsamples the
frames, so all the others run at the rate of the output.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from combo.common.device import without_tf32
from combo.common.storable import storable
from combo.emissions.base import UtteranceEmissions

_BYPASS = 0.66  # the share of a layer's input that is added to its output


@storable
class FactorisedTdnn(UtteranceEmissions):
    """A TDNN-F from frames to the scores of tied states, which are not normalised.

    The first layer reads the frames of its step, and one more on either side. Each factorised layer
    then sees one more step on either side.

    Args:
        inputs: The size of a frame.
        outputs: The number of tied states.
        width: The size of each layer's input and output.
        bottleneck: The size between the two factors of a layer.
        depth: The number of factorised layers.
        dropout: The proportion of :class:`SharedDropout` in each of them.
        subsampling: The number of frames in a step.
    """

    masks_padding = True
    alone_on_cpu = True
    mixed_precision = True

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        bottleneck: int,
        depth: int,
        dropout: float = 0.0,
        subsampling: int = 3,
    ) -> None:
        super().__init__()
        self.inputs, self.outputs, self.width, self.bottleneck = inputs, outputs, width, bottleneck
        self.depth, self.dropout, self.subsampling = depth, dropout, subsampling
        self.first = nn.Linear((subsampling + 2) * inputs, width)
        self.layers = nn.Sequential(
            nn.ReLU(inplace=True),
            BatchNorm(width),
            *(FactorisedLayer(width, bottleneck, dropout) for _ in range(depth)),
            SemiOrthogonal(width, 2 * bottleneck),
            BatchNorm(2 * bottleneck),
        )
        self.output = nn.Linear(2 * bottleneck, outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        padded = pad(frames, (0, 0, 1, 1 + -frames.shape[1] % self.subsampling))
        windows = padded.unfold(1, self.subsampling + 2, self.subsampling).transpose(2, 3)
        values, is_real = self.first(windows.flatten(2)), None
        # Training needs no mask: its chunks have one length, as padding would spoil batch norm.
        if not self.training:
            firsts = torch.arange(0, frames.shape[1], self.subsampling, device=frames.device)
            is_real = (firsts < lengths[:, None])[:, :, None]
        for layer in self.layers:
            values = layer(values, is_real) if isinstance(layer, FactorisedLayer) else layer(values)
        return self.output(values)


class FactorisedLayer(nn.Module):
    """Two convolutions over two steps, then ReLU, batch norm, dropout and a scaled bypass.

    The first convolution looks one step back and narrows to the bottleneck, and the second looks
    one step ahead and widens again. Each is one matrix product, and steps are shifted only in the
    bottleneck, where it costs little.
    """

    def __init__(self, width: int, bottleneck: int, dropout: float) -> None:
        super().__init__()
        self.narrow = SemiOrthogonal(2 * width, bottleneck)
        self.widen = nn.Parameter(torch.randn(2 * width, bottleneck) / (2 * bottleneck) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(width))
        self.norm, self.dropout = BatchNorm(width), SharedDropout(dropout)

    def forward(self, values: Tensor, is_real: Tensor | None = None) -> Tensor:
        """Map ``values``, (utterances, steps, width), to the same shape.

        ``is_real``, (utterances, steps, 1), is false at steps of padding, which no other step sees.
        """
        width = values.shape[2]
        taps = linear(values, self.narrow.weight.view(-1, width))
        present, past = taps.unflatten(2, (-1, 2)).unbind(3)
        narrow = present + pad(past[:, :-1], (0, 0, 1, 0))
        if is_real is not None:
            narrow = narrow * is_real
        pairs = torch.cat([narrow, pad(narrow[:, 1:], (0, 0, 0, 1))], dim=2)
        wide = linear(pairs.flatten(0, 1), self.widen.view(width, -1), self.bias).relu_()
        return torch.add(self.dropout(self.norm(wide).view_as(values)), values, alpha=_BYPASS)


class SemiOrthogonal(nn.Linear):
    """A linear map whose rows stay orthogonal and of one length, if :meth:`constrain` is called.

    This is Kaldi's ``orthonormal-constraint=-1``, the paper's floating case.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, bias=False)
        nn.init.orthogonal_(self.weight)

    @torch.no_grad()
    @without_tf32()
    def constrain(self) -> None:
        """Take one step of the paper's iteration, in the form that leaves the length free."""
        products = self.weight @ self.weight.T
        squared_length = products.square().sum() / products.diagonal().sum()
        self.weight.copy_(1.5 * self.weight - 0.5 * (products / squared_length) @ self.weight)


class BatchNorm(nn.BatchNorm1d):
    """Batch normalisation of the last axis, with no scale or offset to learn, as in Kaldi."""

    def __init__(self, width: int) -> None:
        super().__init__(width, eps=1e-3, affine=False)

    def forward(self, values: Tensor) -> Tensor:
        return super().forward(values.flatten(0, -2)).view_as(values)


class SharedDropout(nn.Dropout):
    """Dropout that scales each unit by a number within ``2 * p`` of 1, for a whole utterance.

    This is Kaldi's continuous dropout, shared across time. ``p`` may be a tensor on the device, so
    that a CUDA graph follows its schedule.
    """

    def forward(self, values: Tensor) -> Tensor:
        # A tensor is not tested for zero, since that would wait for the device.
        is_off = not isinstance(self.p, Tensor) and self.p == 0
        if is_off or not self.training:
            return values
        noise = values.new_empty(len(values), 1, values.shape[2]).uniform_(-2, 2)
        return values * noise.mul_(self.p).add_(1)
