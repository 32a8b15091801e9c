"""The stages that are compared.

Each is given the system on the CPU, with which it makes the inputs that both devices share. It
returns the work that is timed on either.
"""

import tempfile
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.parallel import parallel_map
from combo.common.ragged import pack
from combo.config.chain import DescentConfig, LossConfig, MaskConfig, TdnnConfig
from combo.config.decoding import EXHAUSTIVE, FmllrConfig
from combo.config.training import LATTICE_SCALE, denominator_pruning
from combo.emissions.tdnn import FactorisedTdnn
from combo.features.dataset import BATCH_FRAMES, Dataset, Spool
from combo.features.encoder import Encoder
from combo.features.encoder_families import Whisper
from combo.features.extraction import run_seconds
from combo.gpu_check.synthetic import SAMPLE_RATE, SUBSAMPLING, noise_for, random_tree
from combo.papers.tandem import TandemNetwork
from combo.scoring.errors import score
from combo.search.engine import Engine
from combo.search.native_engine import BatchedEngine
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment
from combo.system.decoder import Decoder
from combo.system.fmllr import Fmllr, adapt
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.training.chain_examples import Chunks, Examples
from combo.training.chain_graph import step_hmm
from combo.training.chain_loss import Denominator
from combo.training.chain_trainer import Descent
from combo.training.mmi_mpe_losses import Criterion, LatticeFreeMmi, Mmi, Mpe
from combo.training.supervision import GraphMaker, LatticeMaker, Supervision
from combo.training.trainer import Fit

# --- The time of work that a GPU may still be doing when its call returns.

Work = Callable[[System, Dataset], Any]


class Steady(NamedTuple):
    """The result of work that has timed itself, so as to leave out its start."""

    result: Any
    seconds: float
    speech_seconds: float
    note: str | None = None


def timed(work: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """Return the seconds that ``work`` takes by the clock, and its result."""

    def clock() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start, result = clock(), work()
    return clock() - start, result


# --- The stages that run a hybrid network or an encoder. Their sizes follow the tied states.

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


# --- The stages that are compared.
#
# Each is given the system on the CPU, with which it makes the inputs that both devices share. It
# returns the work that is timed on either.

_STEP_FRAMES, _NETWORK_WIDTH = 6000, 512


def _aligner(system: System) -> Aligner:
    return Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH)


def features(system: System, data: Dataset) -> Work:
    """Of noise that is as long as the utterances."""
    runs = pack(noise_for(data), len, SAMPLE_RATE * run_seconds(system.model.front_end.mfcc))

    def work(system: System, _: Dataset) -> Tensor:
        mfcc = system.model.front_end.mfcc
        return torch.cat([frames.values for frames in parallel_map(mfcc, runs, "Features")])

    return work


def alignment(*_: Any) -> Work:
    return lambda system, data: _aligner(system).align(data)


def statistics(system: System, data: Dataset) -> Work:
    alignments = _aligner(system).align(data)
    return lambda system, data: Fit(system.model, data, alignments).statistics().moments


def fmllr(system: System, data: Dataset) -> Work:
    alignments = _aligner(system).align(data)

    def work(system: System, data: Dataset) -> Tensor:
        transforms = adapt(system.model, data, alignments, FmllrConfig()).transforms
        return torch.stack(list(transforms[Fmllr.name].values()))

    return work


def gaussian_pass(*_: Any) -> Work:
    """Align and accumulate, as training does once it has the graphs. The result is the counts."""

    def work(system: System, data: Dataset) -> Steady:
        def one_pass() -> Tensor:
            return Fit(system.model, kept, _aligner(system).align(kept)).statistics().occupancy

        kept = replace(data, spool=Spool(Path(tempfile.gettempdir())))
        one_pass()
        seconds, counts = timed(one_pass, data.device)
        return Steady(counts, seconds, data.num_frames * system.model.front_end.frame_shift)

    return work


def decoding(system: System, data: Dataset) -> Work:
    """Go from audio to words. Features are made of noise, and the made-up frames are searched."""
    extract = features(system, data)

    def work(system: System, data: Dataset) -> dict[str, list[str]]:
        extract(system, data)
        parts = (system.model, system.vocabulary, system.graph, system.config, system.engine())
        hypotheses = system.read(Decoder(*parts).lattices(data))
        return {name: hypothesis.text.split() for name, hypothesis in hypotheses.items()}

    return work


def on_lattices(criterion: Criterion, system: System, data: Dataset) -> Work:
    maker = LatticeMaker(_aligner(system), system.weak_lm, denominator_pruning())
    supervisions = list(parallel_map(lambda i: maker(data[i]), range(len(data)), "Competitors"))
    return lambda system, data: _gradient(criterion, supervisions, system.engine(), system, data)


def lattice_free(system: System, data: Dataset) -> Work:
    """Unpruned on both devices, and so on the CPU by the engine that is quickest at that."""
    maker = GraphMaker(_aligner(system), system.weak_lm)
    pruning = replace(EXHAUSTIVE, acoustic_scale=BEST_PATH.acoustic_scale)
    criterion = LatticeFreeMmi(maker.denominator(), system.model.tree, pruning)
    supervisions = [maker(data[index]) for index in range(len(data))]

    def work(system: System, data: Dataset) -> Tensor | None:
        engine = BatchedEngine() if data.device.type == "cpu" else system.engine()
        return _gradient(criterion, supervisions, engine, system, data)

    return work


def _gradient(
    criterion: Criterion,
    supervisions: Sequence[Supervision],
    engine: Engine,
    system: System,
    data: Dataset,
) -> Tensor | None:
    """Of the means, forward and back as in a user's own loop."""
    system.zero_grad(set_to_none=True)
    for index, supervision in enumerate(supervisions):
        scores = supervision.scores(system.model.decodable(data[index]))
        criterion(supervision, scores, engine).backward()
    return system.model.gaussians.means.grad


def network(system: System, _: Dataset) -> Work:
    """Forward and back through a classifier of frames, in float32."""
    sizes = [9 * system.model.gaussians.dimension, *[_NETWORK_WIDTH] * 3, system.num_states]

    def work(system: System, data: Dataset) -> Tensor | None:
        random, activations = torch.Generator().manual_seed(0), ["tanh"] * 3 + ["linear"]
        module = TandemNetwork.untrained(4, sizes, activations, random).to(data.device)
        for index in range(len(data)):
            (-module(system.model.frames(data[index])).values[:, 0].mean()).backward()
        return next(module.parameters()).grad

    return work


def _distance(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).norm() / expected.norm())


def other_states(found: list[Alignment], expected: list[Alignment]) -> float:
    """The share of the aligned frames that do not have the same state in both."""
    pairs = list(zip(found, expected, strict=True))
    cells = ([each.frames * np.int64(2**32) + each.states for each in pair] for pair in pairs)
    same = sum(len(np.intersect1d(*both)) for both in cells)
    return 1 - same / sum(max(len(each.frames) for each in pair) for pair in pairs)


def _other_words(found: dict[str, list[str]], expected: dict[str, list[str]]) -> float:
    return score(expected, found).wer / 100


class CheckedStage(NamedTuple):
    name: str
    prepare: Callable[[System, Dataset], Work]
    share: float  # of the speech that it is given, so that no stage takes much longer than another
    tolerance: float = 1e-3
    difference: Callable[[Any, Any], float] = _distance
    batch_frames: int = BATCH_FRAMES
    is_hybrid: bool = False  # whether it is given a network, and not Gaussians
    warms_up: bool = True  # unless it leaves out its own start
    needs: str | None = None  # a library that may not be installed


STAGES = (
    CheckedStage("MFCC", features, 0.5),
    CheckedStage("Alignment", alignment, 1, 5e-3, other_states),
    CheckedStage("Statistics", statistics, 1),
    CheckedStage("Gaussian pass", gaussian_pass, 1, 2e-2, warms_up=False),
    CheckedStage("fMLLR", fmllr, 1, 5e-3),
    CheckedStage("Gaussian decoding", decoding, 0.25, 2e-2, _other_words),
    CheckedStage("Boosted MMI", partial(on_lattices, Mmi(LATTICE_SCALE, 0.1)), 0.1, 5e-3),
    CheckedStage("MPE", partial(on_lattices, Mpe(LATTICE_SCALE)), 0.1, 5e-3),
    CheckedStage("Lattice-free MMI", lattice_free, 0.02, 5e-3, batch_frames=_STEP_FRAMES),
    CheckedStage("Frame classifier", network, 0.1, batch_frames=_STEP_FRAMES),
    # These three are in mixed precision on a GPU.
    CheckedStage("Hybrid update", hybrid_updates, 1, 2e-2, warms_up=False),
    CheckedStage("Hybrid decoding", decoding, 1, 2e-2, _other_words, is_hybrid=True),
    CheckedStage("Encoder", encoder, 0.2, 3e-2, needs="transformers"),
)
