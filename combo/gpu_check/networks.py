"""The stages that run a hybrid network or an encoder. Their sizes follow the tied states."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from combo.common.parallel import parallel_map
from combo.common.ragged import pack
from combo.emissions.tdnn import FactorisedTdnn
from combo.features.dataset import Dataset
from combo.features.encoders.encoder import Encoder
from combo.features.encoders.families import Whisper
from combo.features.extraction import run_seconds
from combo.gpu_check.synthetic import SAMPLE_RATE, SUBSAMPLING, noise_for, random_tree
from combo.gpu_check.timing import Steady, Work, timed
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.training.hybrid.biphones import step_hmm
from combo.training.hybrid.chunks import Chunks
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig, TdnnConfig
from combo.training.hybrid.denominator import Denominator
from combo.training.hybrid.descent import Descent
from combo.training.hybrid.examples import Examples

_USUAL_STATES, _USUAL_HOURS = 2000, 5.0  # which get the sizes of that much speech, and whisper-base
_BATCH_SECONDS = 200.0
_LEARNING_RATE = 2e-4  # at the usual rate, rounding soon sends two runs different ways
_EARLY_UPDATES, _TIMED_UPDATES = 12, 8  # the early ones compile the kernels and record the graphs


def _sizes(states: int) -> dict[str, Any]:
    """Return the arguments of a network for so many states. Dropout would differ by device."""
    return TdnnConfig(dropout=0.0).arguments(_USUAL_HOURS * (states / _USUAL_STATES) ** 2)


def _untrained(model: AcousticModel) -> AcousticModel:
    """Return the same hybrid every time, with ``model`` as its source."""
    hmm, states = step_hmm(model.hmm), model.tree.num_states
    tree = random_tree(hmm, states, np.random.default_rng(0), sides=[-1])
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        network = FactorisedTdnn(model.dimension, tree.num_states, **_sizes(states))
    return model.succeeded_by(network.to(model.device)).replace(hmm=hmm, tree=tree)


def _settings(data: Dataset) -> DescentConfig:
    batch_seconds = min(_BATCH_SECONDS, data.num_frames / 100 / 4)
    return DescentConfig(epochs=1, batch_seconds=batch_seconds, learning_rate=_LEARNING_RATE)


def criterion(system: System, alignments: Sequence[Alignment], data: Dataset) -> Callable[[], None]:
    """Return a function that runs a batch's numerator and denominator, on random scores."""
    model, loss = _untrained(system.model), LossConfig()
    examples = Examples.of(model, data, alignments, loss)
    chunks = max(examples.batches(_settings(data), 1, 0)[0], key=_frames_of)
    shape = (len(chunks.firsts), chunks.length // SUBSAMPLING, model.tree.num_states)
    scores = 3 * torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(data.device)

    def run() -> None:
        examples.numerators(chunks).forward_backward(scores)
        Denominator(examples.graph, shape[2], loss.leak, data.device)(scores)

    return run


def _frames_of(chunks: Chunks) -> int:
    return len(chunks.firsts) * chunks.length


def hybrid_updates(system: System, data: Dataset) -> Work:
    """Update a network on one batch again and again. The result is each update's MMI loss."""
    alignments = Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH).align(data)

    def work(system: System, data: Dataset) -> Steady:
        examples = Examples.of(_untrained(system.model), data, alignments, LossConfig())
        run = Descent(examples, LossConfig(), MaskConfig(), _settings(data), seed=0)
        chunks = max(run.batches, key=_frames_of)
        run.batches = [chunks] * (_EARLY_UPDATES + _TIMED_UPDATES)
        numbers = range(1, len(run.batches) + 1)
        with torch.random.fork_rng([]):
            early = list(run.updates(numbers[:_EARLY_UPDATES]))
            seconds, late = timed(lambda: list(run.updates(numbers[_EARLY_UPDATES:])), data.device)
        sums = torch.stack(early + late)
        speech_seconds = _TIMED_UPDATES * _frames_of(chunks) * system.model.front_end.frame_shift
        how = (
            "replayed as CUDA graphs" if run.learner.replayer.replays else "made with no CUDA graph"
        )
        return Steady(sums[:, 0] / sums[:, 2], seconds, speech_seconds, f"Updates were {how}.")

    return work


class _KnowingTdnn(FactorisedTdnn):
    """It costs what a hybrid does. Beside its layers, a linear map knows the states."""

    def __init__(self, centres: Tensor) -> None:
        super().__init__(centres.shape[1], len(centres), **_sizes(len(centres)))
        torch.nn.init.normal_(self.output.weight, std=0.01)
        self.known = torch.nn.Linear(centres.shape[1], len(centres))
        self.known.load_state_dict({"weight": centres, "bias": -centres.square().sum(1) / 2})

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return super().forward(frames, lengths) + self.known(frames[:, ::SUBSAMPLING])


def with_network(system: System) -> System:
    """Return a system of Gaussians on a hybrid's HMMs, with a network that scores as they do."""
    means = system.model.gaussians.means.detach()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        network = _KnowingTdnn(means.view(system.num_states, -1, means.shape[1]).mean(1))
    # As in a trained hybrid, scores are searched at a scale near one.
    model = system.model.replace(emissions=network.eval(), score_scale=8.0)
    return System(
        model, system.vocabulary, system.graph, system.weak_lm, system.config, system.weights
    )


def encoder(system: System, data: Dataset) -> Work:
    """Run four layers of Whisper's encoder, with random weights, on noise."""
    width = 512 if system.num_states >= _USUAL_STATES // 2 else 64
    settings = {"model_type": "whisper", "encoder_layers": 4, "d_model": width}
    settings |= {"encoder_attention_heads": width // 64, "encoder_ffn_dim": 4 * width}
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        weights = Whisper(settings).model.state_dict()
    on_cpu = Encoder(system.framing, SAMPLE_RATE, "encoder", "Whisper", settings, weights, [4])
    copies, waveforms = {"cpu": on_cpu}, noise_for(data)

    def work(_: System, data: Dataset) -> Steady:
        if data.device.type not in copies:
            copies[data.device.type] = deepcopy(on_cpu).to(data.device)
        own = copies[data.device.type]
        runs = pack(waveforms, len, SAMPLE_RATE * run_seconds(own))
        seconds, made = timed(lambda: list(parallel_map(own, runs, "Encoder")), data.device)
        values = torch.cat([frames.values for frames in made])
        return Steady(values, seconds, sum(map(len, waveforms)) / SAMPLE_RATE)

    return work
