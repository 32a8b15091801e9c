"""The graphs of transcripts apart from the HMMs' probabilities, which training keeps changing.

All else in them stays as it is for as long as the tree does, so they are compiled only once.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from combo.common.jit import kernel
from combo.common.ragged import splits_of
from combo.graphs.compiler import GraphCompiler
from combo.graphs.graph import FINAL, Graph
from combo.graphs.hmm import Hmm


class TranscriptGraphs(NamedTuple):
    """Several graphs end to end, with the fields of :class:`Graph`. Transitions cost nothing."""

    splits: np.ndarray  # graph -> its arcs
    arcs: np.ndarray
    words: np.ndarray
    transitions: np.ndarray
    lm_scores: np.ndarray

    @staticmethod
    def of(compiler: GraphCompiler, transcripts: Sequence[Sequence[str]]) -> "TranscriptGraphs":
        free = replace(compiler.hmm, log_probabilities=np.zeros(compiler.hmm.num_transitions))
        graphs = replace(compiler, hmm=free).training_graphs(transcripts)
        columns = (
            [getattr(graph, name) for graph in graphs] for name in TranscriptGraphs._fields[1:]
        )
        splits = splits_of([len(graph.arcs) for graph in graphs])
        return TranscriptGraphs(splits, *map(np.concatenate, columns))

    def scored(self, hmm: Hmm) -> list[Graph]:
        """Return the graphs that the compiler would give with the probabilities of ``hmm``."""
        costs = hmm.config.transition_scale * hmm.log_probabilities
        arcs = self.arcs.copy()
        _add_costs(
            *(self.splits, arcs, arcs.view(np.float32), self.transitions),
            *(costs, costs[hmm.exits], hmm.begins_phone),
        )
        columns = (arcs, self.words, self.transitions, self.lm_scores)
        spans = pairwise(self.splits.tolist())
        return [Graph(*(column[first:end] for column in columns)) for first, end in spans]


@kernel
def _add_costs(
    splits: np.ndarray,
    arcs: np.ndarray,
    scores: np.ndarray,
    transitions: np.ndarray,
    costs: np.ndarray,
    exit_costs: np.ndarray,
    begins_phone: np.ndarray,
) -> None:
    """An arc pays for its own transition, and for the exit from any phone that it leaves.

    ``scores`` is ``arcs`` as floats. ``exit_costs`` are by the transition that led to a state.
    """
    for graph in range(len(splits) - 1):
        own = range(splits[graph], splits[graph + 1])
        leaving = np.zeros(len(own) + 1)  # by state. The start is in no phone
        for arc in own:
            if arcs[arc, 2] != FINAL:
                leaving[arcs[arc, 1]] = exit_costs[transitions[arc]]
        for arc in own:
            is_final, transition = arcs[arc, 2] == FINAL, transitions[arc]
            cost = 0.0 if is_final else costs[transition]
            if is_final or begins_phone[transition]:
                cost += leaving[arcs[arc, 0]]
            scores[arc, 3] += cost
