"""The sequence criteria, each a differentiable function of emission scores, summed over a batch.

They are losses: lower is better. An utterance with no valid path adds nothing.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from combo.common.memory import in_parts
from combo.features.frames import Frames
from combo.graphs.graph import Graph
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import POSITIONS, SILENCE
from combo.search.config import Pruning
from combo.search.engine import Engine
from combo.training.discriminative.supervision import GraphSupervision, LatticeSupervision

_WIDE_BEAM, _WIDER = 40.0, 20  # of a second search: its beam, and how many times more states


class Criterion(Protocol):
    @property
    def acoustic_scale(self) -> float: ...

    def __call__(self, supervision: Any, scores: Tensor, engine: Engine) -> Tensor:
        """The loss, given ``supervision.scores(...)``."""


def _arc_scores(supervision: LatticeSupervision, scores: Tensor, acoustic_scale: float) -> Tensor:
    batch = supervision.lattices
    graph = np.concatenate([lattice.scores for lattice in batch.lattices])
    acoustic = batch.arc_scores(scores)
    return acoustic_scale * acoustic + acoustic.new_tensor(graph)


@dataclass(frozen=True)
class Mmi:
    """Minus the log posterior of the reference. A rival gains ``boost`` for each wrong frame."""

    acoustic_scale: float
    boost: float = 0.0

    def __call__(self, supervision: LatticeSupervision, scores: Tensor, engine: Engine) -> Tensor:
        if not supervision.lattices.lattices:
            return scores.sum()
        arcs = _arc_scores(supervision, scores, self.acoustic_scale)
        boosted = arcs + self.boost * arcs.new_tensor(supervision.frame_errors)
        totals, _ = engine.forward_backward(supervision.lattices.lattices, boosted)
        return totals.sum() - arcs @ arcs.new_tensor(supervision.on_reference)


@dataclass(frozen=True)
class Mpe:
    """The expected number of phone errors."""

    acoustic_scale: float

    def __call__(self, supervision: LatticeSupervision, scores: Tensor, engine: Engine) -> Tensor:
        if not supervision.lattices.lattices:
            return scores.sum()
        arcs = _arc_scores(supervision, scores, self.acoustic_scale)
        _, posteriors = engine.forward_backward(supervision.lattices.lattices, arcs)
        shortfall = arcs.new_tensor(supervision.on_reference) - posteriors
        return shortfall @ arcs.new_tensor(supervision.accuracies)


@dataclass(frozen=True)
class LatticeFreeMmi:
    """MMI between the reference path and all the phone sequences within a beam."""

    denominator: Graph
    tree: Tree
    pruning: Pruning
    boost: float = 0.0

    @property
    def acoustic_scale(self) -> float:
        return self.pruning.acoustic_scale

    def __call__(self, supervision: GraphSupervision, scores: Tensor, engine: Engine) -> Tensor:
        aligned = np.flatnonzero(np.isfinite(supervision.graph_scores)).tolist()
        if not aligned:
            return 0 * scores.sum()
        frames = Frames(scores, supervision.lengths).select(aligned)
        # With the reference's score taken off at each frame, totals are small and so precise.
        states = torch.from_numpy(supervision.reference.states).to(scores.device).long()
        values = frames.values - frames.values.gather(1, states[:, None])
        if self.boost:
            phones = torch.from_numpy(self.tree.base_phones()).to(scores.device)
            wrong = (phones != phones[states, None]) & (phones != SILENCE // POSITIONS)
            values = values + self.boost / self.acoustic_scale * wrong
        frames = frames.with_values(values)
        totals = self._totals(frames, self.pruning, engine)
        # A search that ends on no path would cost nothing, and a network would learn to cause that.
        if len(lost := torch.nonzero(totals == -torch.inf).flatten()):
            beam = max(self.pruning.beam, _WIDE_BEAM)
            wide = replace(self.pruning, beam=beam, max_active=_WIDER * self.pruning.max_active)
            again = self._totals(frames.select(lost.tolist()), wide, engine)
            totals = totals.index_copy(0, lost, again)
        # A total under the reference's own means that the beam lost it, and that it has no rival.
        return (totals - totals.new_tensor(supervision.graph_scores[aligned])).clamp(min=0).sum()

    def _totals(self, frames: Frames, pruning: Pruning, engine: Engine) -> Tensor:
        """Return the total score of each utterance's paths through the denominator."""
        graphs = [self.denominator] * len(frames.lengths)

        def total_scores(part: slice) -> Tensor:
            return engine.total_scores(graphs[part], frames.part(part), pruning)

        return torch.cat(in_parts(total_scores, len(graphs)))
