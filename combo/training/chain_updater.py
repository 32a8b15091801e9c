"""A hybrid's network in training: its outputs, its optimisers, and one update of its weights.

As in Kaldi's chain recipes, a second output is trained by cross-entropy to regularise the first,
the factorised layers are kept semi-orthogonal, dropout rises and falls, and the last weights are
averaged. On a GPU, an update is recorded once for each shape of batch, and replayed as CUDA graphs.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from combo.common.cuda_graphs import Replayer, can_replay
from combo.common.device import Precision
from combo.common.errors import require
from combo.config.chain import ChainTrainerConfig
from combo.emissions.base import UtteranceEmissions, score_frames
from combo.emissions.tdnn import FactorisedTdnn, SemiOrthogonal
from combo.features.extractor import Extractor
from combo.system.model import AcousticModel
from combo.training.muon import Muon
from combo.training.network_trainer import Updater

_WARM_UP = 0.03  # the share of the updates in which the learning rate rises
_FINAL_RATE = 0.05  # as a share of the peak rate
_OUTPUT_RATE_FACTOR = 3.0  # the output layers learn faster, as they have far to go from zero
_UPDATES_PER_CONSTRAINT = 4


def trained_parts(model: AcousticModel, config: ChainTrainerConfig) -> nn.ModuleList:
    """Return the model's network, followed by any extractors that are trained with it."""
    if not config.extractor_rate:
        return nn.ModuleList([model.emissions])
    extractors = [
        extractor
        for extractor in model.front_end.extractors
        if isinstance(extractor, Extractor) and list(extractor.parameters())
    ]
    require(
        extractors,
        "method.descent.extractor_rate needs an encoder, or other weights, among method.inputs.",
    )
    return nn.ModuleList([model.emissions, *extractors])


class ChainUpdater(Updater):
    """The updates of a model's network, which is changed in place.

    If the network's last layer is a linear one named ``output``, the cross-entropy regulariser has
    a layer of its own beside that. Otherwise it reads the scores, with an offset for each state.

    Args:
        model: The model whose emissions are the network.
        config: The settings, which must have their learning rate.
        updates: How many updates there will be, which sets the pace of all schedules.
        tuned: The parts of the extractors that are trained, if they are not trained whole.
    """

    def __init__(
        self,
        model: AcousticModel,
        config: ChainTrainerConfig,
        updates: int,
        tuned: Sequence[nn.Module] = (),
    ) -> None:
        self.network = model.emissions
        parts = nn.ModuleList([self.network, *tuned]) if tuned else trained_parts(model, config)
        self.parts = parts.requires_grad_(True).train()
        self._updates = updates
        self._unaveraged_updates = min(round((1 - config.averaged) * updates), updates - 1)
        self._average: list[Tensor] = []

        # A user's module may decide things in Python, which a replay would not do again.
        is_plain_tdnn = type(self.network) is FactorisedTdnn and not config.extractor_rate
        self._is_replayed = is_plain_tdnn and can_replay(model.device)
        self.replayer = Replayer(model.device, self._is_replayed)

        output = getattr(self.network, "output", None)
        self._output_layer = output if isinstance(output, nn.Linear) else None
        states = model.tree.num_states
        hidden_size = self._output_layer.in_features if self._output_layer else 0
        weight, bias = torch.zeros(states, hidden_size), torch.zeros(states)
        self._regulariser = nn.ParameterList([weight, bias]).to(model.device)

        self._peak_dropouts = {
            module: module.p for module in self.network.modules() if isinstance(module, nn.Dropout)
        }
        self._replayed_dropout = torch.zeros((), device=model.device)

        super().__init__(
            nn.ModuleList([self.parts, self._regulariser]),
            self._make_optimisers(config, model.device),
            self.rate_share,
            Precision.of(config.precision, model.device),
        )
        self._schedule_dropout()

    def rate_share(self, number: int) -> float:
        """Return the share of the peak rate at an update. It warms up, and then falls in a line."""
        progress = number / self._updates
        return min(progress / _WARM_UP, 1 - (1 - _FINAL_RATE) * progress)

    def outputs(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Run the network on chunks of one length.

        Args:
            frames: The chunks, of shape (chunks, frames, features).

        Returns:
            The scores and the regulariser's logits, both float32 and (chunks, steps, tied states).
        """
        hidden: list[Tensor] = []
        hook = None
        if self._output_layer is not None:
            hook = self._output_layer.register_forward_pre_hook(
                lambda _, inputs: hidden.extend(inputs)
            )
        weight, bias = self._regulariser
        with self.precision.autocast():
            if isinstance(self.network, UtteranceEmissions):
                lengths = torch.full(frames.shape[:1], frames.shape[1], device=frames.device)
                scores = self.network(frames, lengths)
            else:
                flat_scores = score_frames(self.network, frames.flatten(0, 1))
                scores = flat_scores.unflatten(0, frames.shape[:2])
            logits = nn.functional.linear(hidden[-1], weight, bias) if hidden else scores + bias
        if hook is not None:
            hook.remove()
        return scores.float(), logits.float().view_as(scores)

    def step(self) -> None:
        """Update the weights, add them to the average if that has begun, and set the dropout."""
        super().step()
        if self.updates_made > self._unaveraged_updates:
            self._add_to_average(self.updates_made - self._unaveraged_updates)
        self._schedule_dropout()

    @torch.no_grad()
    def take_average(self) -> None:
        """Replace the weights by their average over the last updates."""
        for average, parameter in zip(self._average, self.parts.parameters(), strict=True):
            parameter.copy_(average)

    def state(self) -> dict[str, Any]:
        return super().state() | {"average": self._average}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._average = [average.to(self.precision.device) for average in state["average"]]
        self._schedule_dropout()

    def _clear_gradients(self) -> None:
        if self._is_replayed and (gradients := self._gradients()):
            torch._foreach_zero_(gradients)  # in place, since every recording has their addresses
        else:
            super()._clear_gradients()

    def _apply_gradients(self) -> None:
        constrains = self.updates_made % _UPDATES_PER_CONSTRAINT == 0
        if self._scaler.is_enabled():
            # The scaler waits to see whether a float16 gradient overflowed, which no replay can.
            self._apply_and_constrain(constrains)
        else:
            self.replayer(self._apply_and_constrain, constrains)

    def _apply_and_constrain(self, constrains: bool) -> None:
        super()._apply_gradients()
        if constrains:
            for module in self.network.modules():
                if isinstance(module, SemiOrthogonal):
                    module.constrain()

    def _schedule_dropout(self) -> None:
        """Set the dropout of the next update. It rises until half way, and falls to nothing."""
        progress = min((self.updates_made + 1) / self._updates, 1.0)
        share = 1 - abs(2 * progress - 1)
        if self._is_replayed:
            # A replay sees only what changes in a tensor. All layers of a TDNN have the same peak.
            self._replayed_dropout.fill_(max(self._peak_dropouts.values()) * share)
        for module, peak in self._peak_dropouts.items():
            dropout: Any = self._replayed_dropout if self._is_replayed else peak * share
            module.p = dropout

    @torch.no_grad()
    def _add_to_average(self, count: int) -> None:
        """Add the present weights to the running mean, which then has ``count`` of them.

        torch's ``AveragedModel`` would wait for the GPU at each update, to send it the count.
        """
        parameters: list[Tensor] = list(self.parts.parameters())
        if not self._average:
            self._average = [parameter.clone() for parameter in parameters]
        changes = torch._foreach_sub(parameters, self._average)
        torch._foreach_add_(self._average, changes, alpha=1 / count)

    def _make_optimisers(
        self, config: ChainTrainerConfig, device: torch.device
    ) -> list[torch.optim.Optimizer]:
        """Return Muon for the network's hidden matrices, if it is chosen, and Adam for all else."""
        assert config.learning_rate
        output_parameters = list(self._regulariser)
        if self._output_layer is not None:
            output_parameters += self._output_layer.parameters()
        output_ids = {id(parameter) for parameter in output_parameters}
        for_adam: list[Tensor] = []
        for_muon: list[Tensor] = []
        for parameter in self.network.parameters():
            if id(parameter) not in output_ids:
                suits_muon = config.optimiser == "muon" and parameter.dim() >= 2
                (for_muon if suits_muon else for_adam).append(parameter)

        def group(parameters: Iterable[Tensor], peak_rate: float, decay: float) -> dict[str, Any]:
            # For a replay, the scheduler writes each rate into a tensor on the device.
            rate = torch.zeros((), device=device) if self._is_replayed else peak_rate
            rates = {"lr": rate, "initial_lr": peak_rate}
            return {"params": list(parameters), "weight_decay": decay, **rates}

        rate, decay = config.learning_rate, config.weight_decay
        adam_groups = [
            group(for_adam, rate, decay),
            group(output_parameters, rate * _OUTPUT_RATE_FACTOR, decay / _OUTPUT_RATE_FACTOR),
            group(self.parts[1:].parameters(), config.extractor_rate, 0.0),
        ]
        options: dict[str, Any] = {"fused": True, "capturable": True} if self._is_replayed else {}
        adam = torch.optim.AdamW(adam_groups, betas=(0.9, 0.98), **options)
        return [adam, Muon([group(for_muon, rate, decay)])] if for_muon else [adam]
