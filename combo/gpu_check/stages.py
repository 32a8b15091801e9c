"""The stages that are compared.

Each is given the system on the CPU, with which it makes the inputs that both devices share. It
returns the work that is timed on either.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.parallel import parallel_map
from combo.common.ragged import pack
from combo.features.dataset import BATCH_FRAMES, Dataset
from combo.features.extraction import run_seconds
from combo.features.spool import Spool
from combo.gpu_check.networks import encoder, hybrid_updates
from combo.gpu_check.synthetic import SAMPLE_RATE, noise_for
from combo.gpu_check.timing import Steady, Work, timed
from combo.papers.tandem.network import TandemNetwork
from combo.scoring.errors import score
from combo.search.config import EXHAUSTIVE
from combo.search.engine import Engine
from combo.search.native import BatchedEngine
from combo.system.adaptation.fmllr import Fmllr, adapt
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment
from combo.system.config import FmllrConfig
from combo.system.decoder import Decoder
from combo.system.system import System
from combo.training.config import LATTICE_SCALE, denominator_pruning
from combo.training.discriminative.criteria import Criterion, LatticeFreeMmi, Mmi, Mpe
from combo.training.discriminative.supervision import GraphMaker, LatticeMaker, Supervision
from combo.training.trainer import Fit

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


class Stage(NamedTuple):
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
    Stage("MFCC", features, 0.5),
    Stage("Alignment", alignment, 1, 5e-3, other_states),
    Stage("Statistics", statistics, 1),
    Stage("Gaussian pass", gaussian_pass, 1, 2e-2, warms_up=False),
    Stage("fMLLR", fmllr, 1, 5e-3),
    Stage("Gaussian decoding", decoding, 0.25, 2e-2, _other_words),
    Stage("Boosted MMI", partial(on_lattices, Mmi(LATTICE_SCALE, 0.1)), 0.1, 5e-3),
    Stage("MPE", partial(on_lattices, Mpe(LATTICE_SCALE)), 0.1, 5e-3),
    Stage("Lattice-free MMI", lattice_free, 0.02, 5e-3, batch_frames=_STEP_FRAMES),
    Stage("Frame classifier", network, 0.1, batch_frames=_STEP_FRAMES),
    # These three are in mixed precision on a GPU.
    Stage("Hybrid update", hybrid_updates, 1, 2e-2, warms_up=False),
    Stage("Hybrid decoding", decoding, 1, 2e-2, _other_words, is_hybrid=True),
    Stage("Encoder", encoder, 0.2, 3e-2, needs="transformers"),
)
