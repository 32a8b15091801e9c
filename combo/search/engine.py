"""What a search engine offers, how one is chosen, and the retrying of searches that fail.

There are two engines, and each is the other's oracle in the tests. The native one passes tokens as
Kaldi's ``LatticeFasterDecoder`` does, and the other intersects graphs with dense scores in k2.
Alignment and decoding are the same search, on a transcript's graph or on a decoding graph.
"""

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

from combo.common.device import run_in_parts
from combo.common.errors import require
from combo.config.decoding import EXHAUSTIVE, Pruning, SearchConfig
from combo.emissions.base import Decodable
from combo.features.frames import Frames
from combo.graphs.fsa import Fsa, Graph
from combo.search.lattice import Lattice, Trellis, Weights
from combo.search.native_engine import BatchedEngine, NativeEngine

log = logging.getLogger(__name__)


class Engine(Protocol):
    """Searches of graphs, and operations on their lattices.

    Wherever a method takes ``graphs``, there is one for each utterance. They may all be the same
    object, as in decoding, and an engine then prepares it only once.
    """

    name: str

    def batch_frames(self, graph: Graph | None, device: torch.device) -> int | None:
        """Return how many frames, of utterances of like lengths, are best searched at once.

        Args:
            graph: The graph that all utterances share, or None if each has its transcript's.
            device: Where the frames will be scored.

        Returns:
            None to keep a dataset's own batches, which are many, so that every core gets some.
        """

    def search(
        self, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
    ) -> list[Trellis | None]:
        """Run a beam search, and return the paths within the lattice beam of the best.

        An utterance that reaches no final state gives None.
        """

    def total_scores(
        self, graphs: Sequence[Graph], scores: Frames, pruning: Pruning = EXHAUSTIVE
    ) -> Tensor:
        """Return the log-sum over the paths of each utterance, or -inf if it has none.

        This is k2's ``get_tot_scores`` in the log semiring, after ``intersect_dense``.

        Args:
            graphs: One for each utterance.
            scores: Unscaled log-likelihoods, (frames, tied states).
            pruning: The acoustic scale, and beams outside which paths may be left out where that
                saves work.

        Returns:
            A differentiable tensor, (utterances,). Its gradient by the scaled scores is the
            occupancy of each tied state at each frame.
        """

    def forward_backward(self, lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return each lattice's log-sum over paths, and each arc's posterior.

        ``scores`` has one value for each arc of each lattice, and replaces their own. Both results
        are differentiable by it, as MPE needs.
        """

    def best_paths(self, lattices: Sequence[Lattice], weights: Weights) -> list[np.ndarray]:
        """Return the arcs of each word lattice's best path, the final arc included."""

    def pruned(self, lattices: Sequence[Lattice], weights: Weights, beam: float) -> list[Lattice]:
        """Return the word lattices with only the arcs on paths within ``beam`` of their best."""

    def union(self, lattices: Sequence[Lattice]) -> Lattice:
        """Return the word graph of several lattices of one utterance. Its scores are zero."""


def choose_engine(config: SearchConfig, device: torch.device) -> Engine:
    """Return the engine that ``config`` names.

    ``auto`` is k2 on CUDA where a build for CUDA loads, and otherwise native.

    Raises:
        ComboError: k2 is asked for by name, and cannot serve ``device``.
    """
    if config.engine == "batched":
        return BatchedEngine()
    if config.engine == "native" or (config.engine == "auto" and device.type == "cpu"):
        return NativeEngine()
    reason = _why_no_k2(device)
    if reason:
        require(config.engine == "auto", f"{reason}. {k2_advice()}")
        _advise_once(reason)
        return NativeEngine()
    from combo.search.k2_engine import K2Engine  # which imports k2

    return K2Engine(device)


def search_with_retry(
    engine: Engine,
    graphs: Sequence[Graph],
    decodable: Decodable,
    pruning: Pruning,
    allow_partial: bool = False,
) -> list[tuple[Graph, Trellis] | None]:
    """Search, and retry the utterances that fail with the wider ``pruning.retry_beam``.

    This is what ``--retry-beam`` and ``--allow-partial`` do in Kaldi. With ``allow_partial``, an
    utterance that fails again is searched in a copy of its graph in which every state is final.

    Returns:
        For each utterance, the graph whose arcs its trellis names, and the trellis. It is None if
        every attempt failed, or if the utterance has no frames.
    """
    attempts = [(pruning, False), (replace(pruning, beam=pruning.retry_beam), False)]
    if allow_partial:
        attempts.append((pruning, True))
    results: list[tuple[Graph, Trellis] | None] = [None] * len(graphs)
    for settings, is_partial in attempts:
        pending = [int(i) for i in np.flatnonzero(decodable.lengths) if results[i] is None]
        if not pending:
            break
        searched = [graphs[i].ending_anywhere if is_partial else graphs[i] for i in pending]
        trellises = _search_in_parts(engine, searched, decodable.select(pending), settings)
        for index, graph, trellis in zip(pending, searched, trellises, strict=True):
            if trellis is not None:
                results[index] = (graph, trellis)
    return results


def k2_advice() -> str:
    """Return a sentence that tells the user which k2 to install for this torch."""
    build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU"
    return (
        f"Install the k2 wheel for torch {torch.__version__} on {build} from "
        "https://k2-fsa.github.io/k2/installation/from_wheels.html"
    )


@functools.cache
def _why_no_k2(device: torch.device) -> str | None:
    """Return why k2 cannot serve ``device``, or None if it can.

    The answer is cached, since a failed import is slow and may fail otherwise the second time.
    """
    if "k2" not in sys.modules and importlib.util.find_spec("k2") is None:
        return "k2 is not installed"
    try:
        import k2
    except Exception as error:  # whose kind depends on what does not match this torch
        return f"k2 cannot load ({' '.join(str(error).split())})"
    return None if device.type == "cpu" or k2.with_cuda else "This k2 was built for the CPU alone"


@functools.cache
def _advise_once(reason: str) -> None:
    log.warning("%s, so the CPU searches decoding graphs. %s", reason, k2_advice())


def _search_in_parts(
    engine: Engine, graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning
) -> list[Trellis | None]:
    """Search the whole batch, or smaller parts of it if the device runs out of memory."""
    parts = run_in_parts(
        lambda part: engine.search(graphs[part], decodable.part(part), pruning), len(graphs)
    )
    return [trellis for part in parts for trellis in part]
