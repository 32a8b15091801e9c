"""The protocol of the two engines, and what is built on it alike for both."""

import functools
import importlib.util
import logging
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from combo.common.device import in_parts
from combo.common.errors import require
from combo.config.decoding import EXHAUSTIVE, Pruning, SearchConfig
from combo.emissions.base import Decodable
from combo.features.frames import Frames
from combo.graphs.fsa import Fsa, Graph
from combo.search.lattice import Lattice, Trellis, Weights
from combo.search.native_engine import BatchedEngine, NativeEngine

log = logging.getLogger(__name__)


class Engine(Protocol):
    """``graphs`` has one graph for each utterance; they may all be the same object."""

    name: str

    def batch_frames(self, graph: Graph | None, device: torch.device) -> int | None:
        """The frames of like lengths that it searches best at once, in ``graph`` or transcripts.

        ``None`` keeps a dataset's own batches, which are many, so that every core gets some.
        """

    def search(
        self, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
    ) -> list[Trellis | None]:
        """Beam search. An utterance that reaches no final state gives ``None``."""

    def total_scores(
        self, graphs: Sequence[Graph], scores: Frames, pruning: Pruning = EXHAUSTIVE
    ) -> Tensor:
        """The log-sum over the paths of each utterance, or -inf if it has none.

        It is differentiable: the gradient by the scaled scores is the occupancy of each state.
        ``pruning`` allows paths to be left out where that saves work.
        """

    def forward_backward(self, lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
        """Each lattice's log-sum over paths, and each arc's posterior. Both are differentiable.

        ``scores`` has one value for each arc of each lattice, and replaces their own.
        """

    def best_paths(self, lattices: Sequence[Lattice], weights: Weights) -> list[np.ndarray]:
        """The arcs of each word lattice's best path, the final arc included."""

    def pruned(self, lattices: Sequence[Lattice], weights: Weights, beam: float) -> list[Lattice]:
        """Word lattices with only the arcs on paths within ``beam`` of their best."""

    def union(self, lattices: Sequence[Lattice]) -> Lattice:
        """The word graph of several lattices of one utterance."""


def k2_advice() -> str:
    build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU"
    return (
        f"Install the k2 wheel for torch {torch.__version__} on {build} from "
        "https://k2-fsa.github.io/k2/installation/from_wheels.html"
    )


@functools.cache
def _advise_once(why: str) -> None:
    log.warning("%s, so the CPU searches decoding graphs. %s", why, k2_advice())


def choose_engine(config: SearchConfig, device: torch.device) -> Engine:
    """``auto`` is k2 on CUDA where a build for CUDA loads, and otherwise native."""
    if config.engine == "batched":
        return BatchedEngine()
    if config.engine == "native" or (config.engine == "auto" and device.type == "cpu"):
        return NativeEngine()
    if why := _why_no_k2(device):
        require(config.engine == "auto", f"{why}. {k2_advice()}")
        _advise_once(why)
        return NativeEngine()
    from combo.search.k2_engine import K2Engine

    return K2Engine(device)


@functools.cache
def _why_no_k2(device: torch.device) -> str | None:
    """A failed import is slow, and may fail otherwise the second time, so it is tried once."""
    if "k2" not in sys.modules and importlib.util.find_spec("k2") is None:
        return "k2 is not installed"
    try:
        import k2
    except Exception as error:  # whose kind depends on what does not match this torch
        return f"k2 cannot load ({' '.join(str(error).split())})"
    return None if device.type == "cpu" or k2.with_cuda else "This k2 was built for the CPU alone"


def search_with_retry(
    engine: Engine,
    graphs: Sequence[Graph],
    decodable: Decodable,
    pruning: Pruning,
    allow_partial: bool = False,
) -> list[tuple[Graph, Trellis] | None]:
    """Search, then retry failures with a wider beam, then accept partial paths if allowed.

    Each trellis comes with the graph whose arcs it names.
    """
    results: list[tuple[Graph, Trellis] | None] = [None] * len(graphs)
    attempts = [(pruning, False), (replace(pruning, beam=pruning.retry_beam), False)]
    for settings, partial in attempts + [(pruning, True)] * allow_partial:
        left = [int(i) for i in np.flatnonzero(decodable.lengths) if results[i] is None]
        if not left:
            break
        chosen = [graphs[i].ending_anywhere if partial else graphs[i] for i in left]
        trellises = _search_in_parts(engine, chosen, decodable.select(left), settings)
        for index, graph, trellis in zip(left, chosen, trellises, strict=True):
            results[index] = None if trellis is None else (graph, trellis)
    return results


def _search_in_parts(
    engine: Engine, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
) -> list[Trellis | None]:
    parts = in_parts(
        lambda part: engine.search(graphs[part], decodable.part(part), pruning), len(graphs)
    )
    return [trellis for part in parts for trellis in part]
