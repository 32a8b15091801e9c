"""The sequence criteria, each a differentiable function of emission scores, summed over a batch.

They are losses: lower is better. An utterance with no valid path adds nothing.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import storage
from combo.common.device import evaluating, in_parts
from combo.common.errors import require
from combo.common.files import TemporaryFolder
from combo.config.decoding import Pruning
from combo.config.training import LATTICE_SCALE, denominator_pruning, phone_graph_pruning
from combo.features.dataset import Batch
from combo.features.frames import Frames
from combo.graphs.fsa import Graph
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import POSITIONS, SILENCE
from combo.search.engine import Engine
from combo.system.aligner import BEST_PATH, Aligner, ConvertingAligner
from combo.system.system import System
from combo.training.supervision import (
    GraphMaker,
    GraphSupervision,
    LatticeMaker,
    LatticeSupervision,
    Supervision,
)

log = logging.getLogger(__name__)

# --- The sequence criteria, each a differentiable function of emission scores, summed over a batch.
#
# They are losses: lower is better. An utterance with no valid path adds nothing.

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


# --- The sequence criteria as losses for a user's own training loop.


class _SequenceLoss(nn.Module):
    """A batch's supervision is made when it is first seen, kept on disk, and rescored after that.

    ``masked`` counts the utterances seen so far that have no valid path, and so add nothing.
    """

    def __init__(
        self, system: System, criterion: Criterion, supervise: Callable[[Batch], Supervision]
    ) -> None:
        super().__init__()
        require(criterion.acoustic_scale > 0, "acoustic_scale must be above zero.")
        self.system, self.masked = system, 0
        self._criterion, self._supervise, self._engine = criterion, supervise, system.engine()
        self._folder = TemporaryFolder()

    def forward(self, batch: Batch) -> Tensor:
        """The loss for each frame of a batch from :meth:`System.batches`."""
        supervision, model = self._supervision(batch), self.system.model
        scores = supervision.scores(model.decodable(batch))
        loss = self._criterion(supervision, scores, self._engine)
        return loss.to(scores.dtype) / max(len(supervision.reference.frames), 1)

    def _supervision(self, batch: Batch) -> Supervision:
        key = storage.fingerprint([(each.id, each.words, each.length) for each in batch.utterances])
        path = self._folder.path / f"{key}.json"
        if path.exists():
            return storage.load(path)
        with evaluating(self.system):
            supervision = self._supervise(batch.archived())
        storage.save(supervision, path)
        if supervision.masked:
            self.masked += supervision.masked
            log.warning("%d utterances so far do not align, and are masked.", self.masked)
        return supervision


def _aligner(system: System) -> Aligner:
    require(isinstance(system, System), "A loss needs one system, such as a member of a fusion.")
    model, source = system.model.in_feature_space(), system.model.ml_model()
    if model.subsampling == 1 and model.tree is source.tree:
        return Aligner(source, system.vocabulary, system.engine(), BEST_PATH)
    return ConvertingAligner(model, system.vocabulary, system.engine(), BEST_PATH)


def _lattices(system: System) -> LatticeMaker:
    return LatticeMaker(_aligner(system), system.weak_lm, denominator_pruning())


class MMILoss(_SequenceLoss):
    """Maximum mutual information: minus the log posterior of the transcript.

    Args:
        boost: What a competitor gains for each frame in a wrong phone. 0.1 is usual.
        lattice_free: Compete with all phone sequences of a bigram, searched anew at every step,
            in place of word lattices that are made once with a unigram.
        acoustic_scale: Of the emissions' scores against the graph's. By default it is 0.05, or
            0.1 if lattice-free.
    """

    def __init__(
        self,
        system: System,
        boost: float = 0.0,
        lattice_free: bool = False,
        acoustic_scale: float | None = None,
    ) -> None:
        require(boost >= 0, "boost must not be negative.")
        if lattice_free:
            maker, pruning = GraphMaker(_aligner(system), system.weak_lm), phone_graph_pruning()
            if acoustic_scale is not None:
                pruning = replace(pruning, acoustic_scale=acoustic_scale)
            criterion = LatticeFreeMmi(maker.denominator(), system.model.tree, pruning, boost)
            super().__init__(system, criterion, maker)
        else:
            scale = LATTICE_SCALE if acoustic_scale is None else acoustic_scale
            super().__init__(system, Mmi(scale, boost), _lattices(system))


class MPELoss(_SequenceLoss):
    """Minimum phone error: the expected phone errors, over word lattices made with a unigram."""

    def __init__(self, system: System, acoustic_scale: float = LATTICE_SCALE) -> None:
        super().__init__(system, Mpe(acoustic_scale), _lattices(system))
