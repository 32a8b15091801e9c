"""The stages of training and decoding that are compared between a GPU and the CPU.

:data:`STAGES`, at the end, lists them. Each has a function that is given the system and the speech
on the CPU, makes the inputs that both devices share, and returns the :data:`Work` that is timed on
either. The work's result is what must agree.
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
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig, TdnnConfig
from combo.config.decoding import EXHAUSTIVE, FmllrConfig
from combo.config.training import LATTICE_SCALE, denominator_pruning
from combo.emissions.tdnn import FactorisedTdnn
from combo.features.dataset import BATCH_FRAMES, Dataset, FrameCache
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
from combo.system.fmllr import Fmllr, estimate_fmllr
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.training.chain_examples import Chunks, Examples
from combo.training.chain_graph import chain_hmm
from combo.training.chain_loss import Denominator
from combo.training.chain_trainer import ChainTrainer
from combo.training.mmi_mpe_losses import Criterion, LatticeFreeMmi, Mmi, Mpe
from combo.training.mmi_mpe_supervision import GraphMaker, LatticeMaker, Supervision
from combo.training.trainer import Fit

# The sizes of the networks follow the tied states. So many states get the TDNN of so many hours of
# speech, and half as many or more get the width of whisper-base.
_USUAL_STATES = 2000
_USUAL_HOURS = 5.0

_BATCH_SECONDS = 200.0  # of a hybrid's update, at most
_LEARNING_RATE = 2e-4  # At the usual rate, rounding soon sends two runs different ways.
_EARLY_UPDATES = 12  # which compile the kernels and record the CUDA graphs, and are not timed
_TIMED_UPDATES = 8
_STEP_FRAMES = 6000  # in a batch of the stages that keep every frame's scores for a gradient
_NETWORK_WIDTH = 512  # of the classifier of frames

Work = Callable[[System, Dataset], Any]


class TimedResult(NamedTuple):
    """The result of some work, with its time. Work returns one itself to leave out its start."""

    result: Any
    seconds: float
    speech_seconds: float
    note: str | None = None


def timed(work: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """Return the seconds until ``device`` has finished ``work``, by the clock, and its result."""

    def clock() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = clock()
    result = work()
    return clock() - start, result


def _distance(actual: Tensor, expected: Tensor) -> float:
    return float((actual.cpu() - expected).norm() / expected.norm())


def state_mismatch(actual: list[Alignment], expected: list[Alignment]) -> float:
    """Return the share of the aligned frames that do not have the same state in both."""

    def cells(alignment: Alignment) -> np.ndarray:
        return alignment.frames * np.int64(2**32) + alignment.states

    same = total = 0
    for first, second in zip(actual, expected, strict=True):
        same += len(np.intersect1d(cells(first), cells(second)))
        total += max(len(first.frames), len(second.frames))
    return 1 - same / total


def _other_words(actual: dict[str, list[str]], expected: dict[str, list[str]]) -> float:
    return score(expected, actual).wer / 100


class CheckedStage(NamedTuple):
    """One stage, and how its results on two devices are compared."""

    name: str
    prepare: Callable[[System, Dataset], Work]
    share: float  # of the speech that it is given, so that no stage takes much longer than another
    tolerance: float = 1e-3  # the largest difference that counts as agreement
    difference: Callable[[Any, Any], float] = _distance  # of the GPU's result from the CPU's
    batch_frames: int = BATCH_FRAMES
    is_hybrid: bool = False  # whether it is given a network, and not Gaussians
    warms_up: bool = True  # whether it is run once before it is timed
    needs: str | None = None  # a library that may not be installed


def _mfcc(system: System, data: Dataset) -> Work:
    """Compute the MFCC of noise that is as long as the utterances."""
    runs = pack(noise_for(data), len, SAMPLE_RATE * run_seconds(system.model.front_end.mfcc))

    def work(system: System, _: Dataset) -> Tensor:
        mfcc = system.model.front_end.mfcc
        return torch.cat([frames.values for frames in parallel_map(mfcc, runs, "Features")])

    return work


def _alignment(*_: Any) -> Work:
    """Compile the transcripts' graphs, and align the speech."""
    return lambda system, data: _aligner(system).align(data)


def _statistics(system: System, data: Dataset) -> Work:
    """Accumulate the Gaussians' moments from the CPU's alignments."""
    alignments = _aligner(system).align(data)
    return lambda system, data: Fit(system.model, data, alignments).statistics().moments


def _fmllr(system: System, data: Dataset) -> Work:
    """Estimate each speaker's transform from the CPU's alignments."""
    alignments = _aligner(system).align(data)

    def work(system: System, data: Dataset) -> Tensor:
        transforms = estimate_fmllr(system.model, data, alignments, FmllrConfig()).transforms
        return torch.stack(list(transforms[Fmllr.name].values()))

    return work


def _gaussian_pass(*_: Any) -> Work:
    """Align and accumulate, as training does once it has the graphs. The result is the counts."""

    def work(system: System, data: Dataset) -> TimedResult:
        cached = replace(data, frame_cache=FrameCache(Path(tempfile.gettempdir())))

        def one_pass() -> Tensor:
            return Fit(system.model, cached, _aligner(system).align(cached)).statistics().occupancy

        one_pass()  # This compiles the graphs and fills the cache.
        seconds, counts = timed(one_pass, data.device)
        return TimedResult(counts, seconds, data.num_frames * system.model.front_end.frame_shift)

    return work


def _decoding(system: System, data: Dataset) -> Work:
    """Go from audio to words. Features are made of noise, and the made-up frames are searched."""
    extract = _mfcc(system, data)

    def work(system: System, data: Dataset) -> dict[str, list[str]]:
        extract(system, data)
        decoder = Decoder(
            system.model, system.vocabulary, system.graph, system.config, system.engine()
        )
        hypotheses = system.read(decoder.lattices(data))
        return {name: hypothesis.text.split() for name, hypothesis in hypotheses.items()}

    return work


def _on_lattices(criterion: Criterion, system: System, data: Dataset) -> Work:
    """Take the gradient of a criterion over lattices, which the CPU has made."""
    maker = LatticeMaker(_aligner(system), system.weak_lm, denominator_pruning())
    supervisions = list(
        parallel_map(lambda index: maker(data[index]), range(len(data)), "Competitors")
    )
    return lambda system, data: _gradient(criterion, supervisions, system.engine(), system, data)


def _lattice_free(system: System, data: Dataset) -> Work:
    """Take the gradient of unpruned lattice-free MMI, on the CPU by the engine quickest at that."""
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
    """Return the gradient of the means, after a pass forward and back as in a user's own loop."""
    system.zero_grad(set_to_none=True)
    for index, supervision in enumerate(supervisions):
        scores = supervision.scores(system.model.decodable(data[index]))
        criterion(supervision, scores, engine).backward()
    return system.model.gaussians.means.grad


def _frame_classifier(system: System, _: Dataset) -> Work:
    """Take the gradient of the first layer of a classifier of frames, in float32."""
    context, depth = 4, 3
    inputs = (2 * context + 1) * system.model.gaussians.dimension
    sizes = [inputs] + [_NETWORK_WIDTH] * depth + [system.num_states]
    activations = ["tanh"] * depth + ["linear"]

    def work(system: System, data: Dataset) -> Tensor | None:
        random = torch.Generator().manual_seed(0)
        module = TandemNetwork.untrained(context, sizes, activations, random).to(data.device)
        for index in range(len(data)):
            outputs = module(system.model.frames(data[index]))
            loss = -outputs.values[:, 0].mean()
            loss.backward()
        return next(module.parameters()).grad

    return work


def _hybrid_updates(system: System, data: Dataset) -> Work:
    """Update a network on one batch again and again. The result is each update's MMI loss."""
    alignments = _aligner(system).align(data)

    def work(system: System, data: Dataset) -> TimedResult:
        examples = Examples.of(_untrained_hybrid(system.model), data, alignments, LossConfig())
        config = _trainer_settings(data)
        epoch, _ = examples.batches(config, epochs=1, seed=0)
        chunks = max(epoch, key=_frames_of)
        batches = [chunks] * (_EARLY_UPDATES + _TIMED_UPDATES)
        trainer = ChainTrainer(examples, LossConfig(), MaskConfig(), config, 0, batches)
        with torch.random.fork_rng([]):
            early = list(trainer.updates(_EARLY_UPDATES))
            seconds, late = timed(lambda: list(trainer.updates(_TIMED_UPDATES)), data.device)
        sums = torch.stack(early + late)
        speech_seconds = _TIMED_UPDATES * _frames_of(chunks) * system.model.front_end.frame_shift
        if trainer.updater.replayer.replays:
            note = "Updates were replayed as CUDA graphs."
        else:
            note = "Updates were made with no CUDA graph."
        mmi, _, steps = sums.T
        return TimedResult(mmi / steps, seconds, speech_seconds, note)

    return work


def _encoder(system: System, data: Dataset) -> Work:
    """Run four layers of Whisper's encoder, with random weights, on noise."""
    width = 512 if system.num_states >= _USUAL_STATES // 2 else 64
    settings = {
        "model_type": "whisper",
        "encoder_layers": 4,
        "d_model": width,
        "encoder_attention_heads": width // 64,
        "encoder_ffn_dim": 4 * width,
    }
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        weights = Whisper(settings).model.state_dict()
    on_cpu = Encoder(system.framing, SAMPLE_RATE, "encoder", "Whisper", settings, weights, [4])
    copies, waveforms = {"cpu": on_cpu}, noise_for(data)

    def work(_: System, data: Dataset) -> TimedResult:
        if data.device.type not in copies:
            copies[data.device.type] = deepcopy(on_cpu).to(data.device)
        encoder = copies[data.device.type]
        runs = pack(waveforms, len, SAMPLE_RATE * run_seconds(encoder))
        seconds, outputs = timed(lambda: list(parallel_map(encoder, runs, "Encoder")), data.device)
        values = torch.cat([frames.values for frames in outputs])
        return TimedResult(values, seconds, sum(map(len, waveforms)) / SAMPLE_RATE)

    return work


def chain_criterion(
    system: System, alignments: Sequence[Alignment], data: Dataset
) -> Callable[[], None]:
    """Return a function that runs a batch's numerator and denominator, on random scores."""
    model, loss = _untrained_hybrid(system.model), LossConfig()
    examples = Examples.of(model, data, alignments, loss)
    batches, _ = examples.batches(_trainer_settings(data), 1, 0)
    chunks = max(batches, key=_frames_of)
    shape = (len(chunks.firsts), chunks.length // SUBSAMPLING, model.tree.num_states)
    scores = 3 * torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(data.device)

    def run() -> None:
        examples.numerators(chunks).forward_backward(scores)
        Denominator(examples.graph, model.tree.num_states, loss.leak, data.device)(scores)

    return run


def with_network(system: System) -> System:
    """Return a system of Gaussians on a hybrid's HMMs, with a network that scores as they do."""
    means = system.model.gaussians.means.detach()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        network = _InformedTdnn(means.view(system.num_states, -1, means.shape[1]).mean(1))
    # As in a trained hybrid, scores are searched at a scale near one.
    model = system.model.replace(emissions=network.eval(), score_scale=8.0)
    return System(
        model, system.vocabulary, system.graph, system.weak_lm, system.config, system.weights
    )


class _InformedTdnn(FactorisedTdnn):
    """A TDNN that costs what a hybrid's does, and recognises the made-up speech with no training.

    Beside its random layers, a linear map scores each frame by its distance from ``centres``, the
    mean of each tied state, (states, dimension).
    """

    def __init__(self, centres: Tensor) -> None:
        super().__init__(centres.shape[1], len(centres), **_tdnn_sizes(len(centres)))
        torch.nn.init.normal_(self.output.weight, std=0.01)
        self.shortcut = torch.nn.Linear(centres.shape[1], len(centres))
        self.shortcut.load_state_dict({"weight": centres, "bias": -centres.square().sum(1) / 2})

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return super().forward(frames, lengths) + self.shortcut(frames[:, ::SUBSAMPLING])


def _aligner(system: System) -> Aligner:
    return Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH)


def _tdnn_sizes(states: int) -> dict[str, Any]:
    """Return the arguments of a network for so many states. Dropout would differ by device."""
    return TdnnConfig(dropout=0.0).arguments(_USUAL_HOURS * (states / _USUAL_STATES) ** 2)


def _untrained_hybrid(model: AcousticModel) -> AcousticModel:
    """Return the same hybrid every time, with ``model`` as its source."""
    hmm, states = chain_hmm(model.hmm), model.tree.num_states
    tree = random_tree(hmm, states, np.random.default_rng(0), sides=[-1])
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        network = FactorisedTdnn(model.dimension, tree.num_states, **_tdnn_sizes(states))
    return model.with_emissions(network.to(model.device)).replace(hmm=hmm, tree=tree)


def _trainer_settings(data: Dataset) -> ChainTrainerConfig:
    batch_seconds = min(_BATCH_SECONDS, data.num_frames / 100 / 4)
    return ChainTrainerConfig(epochs=1, batch_seconds=batch_seconds, learning_rate=_LEARNING_RATE)


def _frames_of(chunks: Chunks) -> int:
    return len(chunks.firsts) * chunks.length


STAGES = (
    CheckedStage("MFCC", _mfcc, 0.5),
    CheckedStage("Alignment", _alignment, 1, 5e-3, state_mismatch),
    CheckedStage("Statistics", _statistics, 1),
    CheckedStage("Gaussian pass", _gaussian_pass, 1, 2e-2, warms_up=False),
    CheckedStage("fMLLR", _fmllr, 1, 5e-3),
    CheckedStage("Gaussian decoding", _decoding, 0.25, 2e-2, _other_words),
    CheckedStage("Boosted MMI", partial(_on_lattices, Mmi(LATTICE_SCALE, 0.1)), 0.1, 5e-3),
    CheckedStage("MPE", partial(_on_lattices, Mpe(LATTICE_SCALE)), 0.1, 5e-3),
    CheckedStage("Lattice-free MMI", _lattice_free, 0.02, 5e-3, batch_frames=_STEP_FRAMES),
    CheckedStage("Frame classifier", _frame_classifier, 0.1, batch_frames=_STEP_FRAMES),
    # These three are in mixed precision on a GPU.
    CheckedStage("Hybrid update", _hybrid_updates, 1, 2e-2, warms_up=False),
    CheckedStage("Hybrid decoding", _decoding, 1, 2e-2, _other_words, is_hybrid=True),
    CheckedStage("Encoder", _encoder, 0.2, 3e-2, needs="transformers"),
)
