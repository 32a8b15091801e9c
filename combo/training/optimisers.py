"""A network in training: its weights, their optimisers, and one update of them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from combo.common import distributed
from combo.common.cuda_graphs import Replayer, can_replay
from combo.common.device import Precision, without_tf32
from combo.common.errors import require
from combo.config.chain import DescentConfig
from combo.emissions.base import UtteranceEmissions, score_frames
from combo.emissions.tdnn import FactorisedTdnn, SemiOrthogonal
from combo.features.extractor import Extractor
from combo.system.model import AcousticModel

# --- Jordan et al., "Muon": momentum, whose singular values are all brought near to one.
#
# torch's own works in bfloat16, which most CPUs only emulate, and is not in older versions.

_MOMENTUM = 0.95
_POLYNOMIAL, _ITERATIONS = (3.4445, -4.775, 2.0315), 5
_SIZE = 0.2  # the root mean square of an update. It is about Adam's, so one rate serves both


class Muon(torch.optim.Optimizer):
    """For matrices. A parameter of more axes is one with a row for each entry of the first."""

    def __init__(
        self, parameters: Iterable[Any], lr: float = 1e-3, weight_decay: float = 0
    ) -> None:
        """``parameters`` are tensors, or one group of them."""
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update the parameters of each shape together, which spares a GPU many launches.

        The rate may be a tensor on the device, as a CUDA graph needs.
        """
        (group,), by_shape = self.param_groups, defaultdict(list)
        for parameter in group["params"]:
            if parameter.grad is not None:
                by_shape[parameter.shape].append(parameter)
        rate = group["lr"]
        kept = 1 - rate * group["weight_decay"]
        for shape, parameters in by_shape.items():
            updates = orthogonalised(self._directions(parameters).flatten(2))
            updates *= rate * (_SIZE * max(updates.shape[1:]) ** 0.5)
            torch._foreach_mul_(parameters, kept)
            torch._foreach_sub_(parameters, updates.view(-1, *shape).unbind())

    def _directions(self, parameters: list[Any]) -> Tensor:
        """Return the stacked gradients, with Nesterov's momentum."""
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter]["momentum"] = torch.zeros_like(parameter)
        momenta = [self.state[parameter]["momentum"] for parameter in parameters]
        gradients = [parameter.grad for parameter in parameters]
        torch._foreach_mul_(momenta, _MOMENTUM)
        torch._foreach_add_(momenta, gradients, alpha=1 - _MOMENTUM)
        return torch.stack(gradients).lerp_(torch.stack(momenta), _MOMENTUM)


@without_tf32()
def orthogonalised(matrices: Tensor) -> Tensor:
    """A batch of matrices, with the same singular vectors and with singular values near one.

    The Newton-Schulz iteration runs on the small square product of each with itself. That
    squares the singular values, so the small ones need all of float32: TF32 would lose them.
    """
    is_tall = matrices.shape[1] > matrices.shape[2]
    square = matrices.mT @ matrices if is_tall else matrices @ matrices.mT
    size = square.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-30
    square, factor = square / size, None
    constant, linear, quadratic = _POLYNOMIAL
    for remaining in reversed(range(_ITERATIONS)):
        step = torch.baddbmm(square, square, square, beta=linear, alpha=quadratic)
        step.diagonal(dim1=1, dim2=2).add_(constant)
        factor = step * size.rsqrt() if factor is None else step @ factor
        if remaining:
            square = step @ square @ step
    assert factor is not None
    return matrices @ factor if is_tall else factor @ matrices


# --- A network in training: its weights, their optimisers, and one update of them.

_WARM_UP, _LAST_RATE = 0.03, 0.05  # as shares of the updates, and of the peak rate
_OUTPUT_FACTOR = 3.0  # of the rate of the output layers, which have far to go from zero
_CONSTRAIN_EVERY = 4  # updates


def trained_parts(model: AcousticModel, config: DescentConfig) -> nn.ModuleList:
    """The network, and then any extractors that are trained with it."""
    extractors = [each for each in model.front_end.extractors if isinstance(each, Extractor)]
    trained = [each for each in extractors if config.extractor_rate and list(each.parameters())]
    require(
        trained or not config.extractor_rate,
        "method.descent.extractor_rate needs an encoder, or other weights, among method.inputs.",
    )
    return nn.ModuleList([model.emissions, *trained])


class Learner:
    """If the network's last layer is a linear one named ``output``, the cross-entropy regulariser
    has a layer of its own beside that. Otherwise it reads the scores, with an offset for each."""

    def __init__(self, model: AcousticModel, config: DescentConfig, rate: float) -> None:
        self.network, self.parts = model.emissions, trained_parts(model, config)
        self.parts.requires_grad_(True).train()
        self.precision = Precision.of(config.precision, model.device)
        self._scaler, states = self.precision.scaler(), model.tree.num_states
        # A user's module may decide things in Python, which a replay would not do again.
        is_plain = type(self.network) is FactorisedTdnn and not config.extractor_rate
        self._replays = is_plain and can_replay(model.device)
        self.replayer = Replayer(model.device, self._replays)
        output = getattr(self.network, "output", None)
        self._output = output if isinstance(output, nn.Linear) else None
        size = self._output.in_features if self._output else 0
        self._regulariser = nn.ParameterList([torch.zeros(states, size), torch.zeros(states)])
        self._regulariser.to(model.device)
        self._everything = nn.ModuleList([self.parts, self._regulariser])
        self._optimisers = self._make_optimisers(config, rate)
        self._dropouts = {m: m.p for m in self.network.modules() if isinstance(m, nn.Dropout)}
        self._average: list[Tensor] = []
        self._dropout = torch.zeros((), device=model.device)

    def outputs(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The scores and the regulariser's logits, for chunks of one length."""
        hidden: list[Tensor] = []
        hook = self._output and self._output.register_forward_pre_hook(
            lambda _, x: hidden.extend(x)
        )
        weight, bias = self._regulariser
        with self.precision.autocast():
            if isinstance(self.network, UtteranceEmissions):
                lengths = torch.full(frames.shape[:1], frames.shape[1], device=frames.device)
                scores = self.network(frames, lengths)
            else:
                scores = score_frames(self.network, frames.flatten(0, 1)).unflatten(
                    0, frames.shape[:2]
                )
            logits = nn.functional.linear(hidden[-1], weight, bias) if hidden else scores + bias
        if hook:
            hook.remove()
        return scores.float(), logits.float().view_as(scores)

    def follow_schedule(self, done: float) -> float:
        """Set the rates and the dropout for this share of training, and give the network's rate.

        Rates warm up, and then fall in a line. Dropout rises until half way, and falls to nothing.
        """
        share = min(done / _WARM_UP, 1 - (1 - _LAST_RATE) * done)
        groups = [group for each in self._optimisers for group in each.param_groups]
        for group in groups:
            if self._replays:
                group["lr"].fill_(group["peak"] * share)
            else:
                group["lr"] = group["peak"] * share
        dropped = 1 - abs(2 * done - 1)
        for module, peak in self._dropouts.items():
            module.p = self._dropout if self._replays else peak * dropped  # type: ignore[assignment]
        if self._replays:  # where all layers have one peak
            self._dropout.fill_(max(self._dropouts.values()) * dropped)
        return groups[0]["peak"] * share

    def backward(self, loss: Tensor) -> None:
        """Set the gradients to those of ``loss``, which is this process's part."""
        if self._replays and (gradients := self._gradients()):
            torch._foreach_zero_(gradients)  # since every recording has their addresses
        else:
            self._everything.zero_grad(set_to_none=True)
        self._scaler.scale(loss).backward()

    def step(self, number: int) -> None:
        """Make update ``number`` of the weights, from the gradients of all processes."""
        distributed.add_up(self._gradients())
        constrains = number % _CONSTRAIN_EVERY == 0
        if self._scaler.is_enabled():  # which waits to see whether a float16 gradient overflowed
            self._step(constrains)
        else:
            self.replayer(self._step, constrains)

    def _step(self, constrains: bool) -> None:
        for optimiser in self._optimisers:
            self._scaler.step(optimiser)
        self._scaler.update()
        if constrains:
            for module in self.network.modules():
                if isinstance(module, SemiOrthogonal):
                    module.constrain()

    def _gradients(self) -> list[Tensor]:
        return [p.grad for p in self._everything.parameters() if p.grad is not None]

    @torch.no_grad()
    def add_to_average(self, count: int) -> None:
        """Add the weights as they are now, as the ``count``-th that the average has."""
        parameters: list[Tensor] = list(self.parts.parameters())
        self._average = self._average or [parameter.clone() for parameter in parameters]
        changes = torch._foreach_sub(parameters, self._average)
        torch._foreach_add_(self._average, changes, alpha=1 / count)

    @torch.no_grad()
    def take_average(self) -> None:
        for average, parameter in zip(self._average, self.parts.parameters(), strict=True):
            parameter.copy_(average)

    def state(self) -> list[Any]:
        """All that training needs to go on, in a storable form."""
        moments = [list(each.state_dict()["state"].items()) for each in self._optimisers]
        weights = dict(self._everything.state_dict())
        return [weights, moments, self._average, self._scaler.state_dict()]

    def restore(self, state: list[Any]) -> None:
        weights, moments, average, scaler = state
        self._everything.load_state_dict(weights)
        for optimiser, own in zip(self._optimisers, moments, strict=True):
            optimiser.load_state_dict(optimiser.state_dict() | {"state": dict(own)})
        self._average = [each.to(self.precision.device) for each in average]
        if scaler:
            self._scaler.load_state_dict(scaler)

    def _make_optimisers(self, config: DescentConfig, rate: float) -> list[torch.optim.Optimizer]:
        """Muon is for the network's hidden matrices, and Adam for all else."""
        outputs = [*self._regulariser, *(self._output.parameters() if self._output else [])]
        inner = [p for p in self.network.parameters() if all(p is not each for each in outputs)]
        least_axes = 2 if config.optimiser == "muon" else math.inf

        def group(parameters: Iterable[Tensor], peak: float, decay: float) -> dict[str, Any]:
            now = torch.zeros((), device=self.precision.device) if self._replays else 0.0
            return {"params": list(parameters), "lr": now, "peak": peak, "weight_decay": decay}

        decay = config.weight_decay
        groups = [
            group((each for each in inner if each.dim() < least_axes), rate, decay),
            group(outputs, rate * _OUTPUT_FACTOR, decay / _OUTPUT_FACTOR),
            group(self.parts[1:].parameters(), config.extractor_rate, 0.0),
        ]
        on_device: dict[str, Any] = {"fused": True, "capturable": True} if self._replays else {}
        adam = torch.optim.AdamW(groups, betas=(0.9, 0.98), **on_device)
        matrices = group((each for each in inner if each.dim() >= least_axes), rate, decay)
        return [adam, Muon([matrices])] if matrices["params"] else [adam]
