"""The sequence criteria, each a differentiable function of emission scores, summed over a batch.

They are losses: lower is better. An utterance with no valid path adds nothing.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from combo.features.frames import Frames
from combo.graphs.graph import Graph
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import POSITIONS, SILENCE
from combo.search.config import Pruning
from combo.search.engine import Engine
from combo.training.supervision import GraphSupervision, LatticeSupervision

_NUMERATOR_BEAM = 30.0  # a transcript's graph is small, and its path must not be lost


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
    """MMI between all alignments of the transcript, and all phone sequences within a beam."""

    denominator: Graph
    hmm: Hmm
    tree: Tree
    pruning: Pruning
    boost: float = 0.0

    @property
    def acoustic_scale(self) -> float:
        return self.pruning.acoustic_scale

    def __call__(self, supervision: GraphSupervision, scores: Tensor, engine: Engine) -> Tensor:
        frames, reference = Frames(scores, supervision.lengths), supervision.reference
        aligned = np.unique(
            np.searchsorted(frames.splits, reference.frames, side="right") - 1
        ).tolist()
        if not aligned:
            return 0 * scores.sum()
        # Each frame's best score is taken off both sides, which keeps their difference precise.
        frames = frames.select(aligned)
        frames = frames.with_values(frames.values - frames.values.detach().amax(1, keepdim=True))
        numerators = [supervision.numerators[utterance] for utterance in aligned]
        wide = replace(self.pruning, beam=max(self.pruning.beam, _NUMERATOR_BEAM))
        right = engine.total_scores(numerators, frames, wide)
        if self.boost:
            truth = self.hmm.transitions.phone[reference.transitions] // POSITIONS
            phones, truth = (
                torch.from_numpy(each).to(scores.device)
                for each in (self.tree.base_phones(), truth)
            )
            wrong = (phones != truth[:, None]) & (phones != SILENCE // POSITIONS)
            frames = frames.with_values(frames.values + self.boost / self.acoustic_scale * wrong)
        everything = engine.total_scores([self.denominator] * len(aligned), frames, self.pruning)
        valid = right.isfinite() & everything.isfinite()
        return (everything[valid] - right[valid]).sum()
