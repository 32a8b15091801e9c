"""The sequence criteria: MMI, boosted MMI, MPE and lattice-free MMI.

Each :class:`Criterion` is a differentiable function of a batch's emission scores, summed over the
batch. It is a loss, so lower is better, and an utterance with no valid path adds nothing.
:mod:`combo.training.ebw_fmpe` turns its gradient into the statistics of extended Baum-Welch.
:class:`MMILoss` and :class:`MPELoss` offer the same criteria to a user's own training loop.

The lattice-free criterion here searches whole utterances with a beam, against one reference path.
That of Kaldi's chain models, which the hybrid is trained by, is in
:mod:`combo.training.chain_loss`, and the one for a user's own scores and texts is in
:mod:`combo.training.lattice_free_loss`.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from combo.common import storage
from combo.common.device import evaluating, run_in_parts, upload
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
from combo.system.system import System, require_one_system
from combo.training.mmi_mpe_supervision import (
    GraphMaker,
    GraphSupervision,
    LatticeMaker,
    LatticeSupervision,
    Supervision,
)

log = logging.getLogger(__name__)

# A lattice-free search that ends on no path is repeated with at least this beam, and with this many
# times more active states.
_RETRY_BEAM = 40.0
_RETRY_ACTIVE_FACTOR = 20


class Criterion(Protocol):
    """A sequence criterion: a loss that is a differentiable function of emission scores."""

    @property
    def acoustic_scale(self) -> float:
        """Return the scale of the emissions' scores against the graph's."""

    def __call__(self, supervision: Any, scores: Tensor, engine: Engine) -> Tensor:
        """Return the summed loss of a batch, where ``scores`` is ``supervision.scores(...)``."""


@dataclass(frozen=True)
class Mmi:
    """Maximum mutual information on lattices: minus the log posterior of the reference.

    A competitor gains ``boost`` for each frame in a wrong phone, like Kaldi's
    ``lattice-boost-ali``.
    """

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
    """Minimum phone error on lattices: the reference's phone accuracy less the expected one."""

    acoustic_scale: float

    def __call__(self, supervision: LatticeSupervision, scores: Tensor, engine: Engine) -> Tensor:
        if not supervision.lattices.lattices:
            return scores.sum()
        arcs = _arc_scores(supervision, scores, self.acoustic_scale)
        _, posteriors = engine.forward_backward(supervision.lattices.lattices, arcs)
        difference = arcs.new_tensor(supervision.on_reference) - posteriors
        return difference @ arcs.new_tensor(supervision.accuracies)


def _arc_scores(supervision: LatticeSupervision, scores: Tensor, acoustic_scale: float) -> Tensor:
    """Return the score of every arc in the batch: its scaled acoustic score and its graph score."""
    batch = supervision.lattices
    graph = np.concatenate([lattice.scores for lattice in batch.lattices])
    acoustic = batch.arc_scores(scores)
    return acoustic_scale * acoustic + acoustic.new_tensor(graph)


@dataclass(frozen=True)
class LatticeFreeMmi:
    """MMI between the reference path and all the phone sequences within a beam.

    Attributes:
        denominator: The graph of those sequences.
        tree: It tells the phone of each tied state, for boosting.
        boost: What a competitor gains for each step in a wrong phone.
    """

    denominator: Graph
    tree: Tree
    pruning: Pruning
    boost: float = 0.0

    @property
    def acoustic_scale(self) -> float:
        """Return the scale of the emissions' scores against the graph's."""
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
            wrong = in_wrong_phone(self.tree.base_phones(), states)
            values = values + self.boost / self.acoustic_scale * wrong
        frames = frames.with_values(values)
        totals = self._totals(frames, self.pruning, engine)
        # A search that ends on no path would cost nothing, and a network would learn to cause that.
        lost = torch.nonzero(totals == -torch.inf).flatten()
        if len(lost):
            beam = max(self.pruning.beam, _RETRY_BEAM)
            wide = replace(
                self.pruning, beam=beam, max_active=_RETRY_ACTIVE_FACTOR * self.pruning.max_active
            )
            retried = self._totals(frames.select(lost.tolist()), wide, engine)
            totals = totals.index_copy(0, lost, retried)
        # A total under the reference's means that the beam lost it, and that nothing competes.
        return (totals - totals.new_tensor(supervision.graph_scores[aligned])).clamp(min=0).sum()

    def _totals(self, frames: Frames, pruning: Pruning, engine: Engine) -> Tensor:
        """Return the total score of each utterance's paths through the denominator."""
        graphs = [self.denominator] * len(frames.lengths)

        def total_scores(part: slice) -> Tensor:
            return engine.total_scores(graphs[part], frames.part(part), pruning)

        return torch.cat(run_in_parts(total_scores, len(graphs)))


def in_wrong_phone(base_phones: np.ndarray, reference: Tensor) -> Tensor:
    """Return where boosting favours a competitor, (steps, tied states). A pause is never wrong.

    Args:
        base_phones: The phone of each tied state.
        reference: (steps,), the tied states of the reference path.
    """
    phones = upload(base_phones, reference.device)
    return (phones != phones[reference, None]) & (phones != SILENCE // POSITIONS)


class _SequenceLoss(nn.Module):
    """A criterion as a module, which makes and keeps the supervision of each batch.

    A batch's supervision is made when it is first seen, kept on disk, and rescored after that.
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
        """Return the loss of a batch.

        Args:
            batch: One of ``system.batches(cuts)``.

        Returns:
            A scalar on the system's device: the summed loss, over the number of frames in the
            utterances that align. If the model subsamples, it is over their steps. An utterance
            that does not align adds nothing, and is counted in ``masked``.
        """
        supervision, model = self._supervision(batch), self.system.model
        scores = supervision.scores(model.decodable(batch))
        loss = self._criterion(supervision, scores, self._engine)
        return loss.to(scores.dtype) / max(len(supervision.reference.frames), 1)

    def _supervision(self, batch: Batch) -> Supervision:
        key = storage.fingerprint(
            [(utterance.id, utterance.words, utterance.length) for utterance in batch.utterances]
        )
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


class MMILoss(_SequenceLoss):
    """Maximum mutual information: minus the log posterior of the transcript, for each frame.

    Call it on a batch from ``system.batches``, and train with any optimiser. A batch is aligned,
    and its lattices are made, when it is first seen. They are kept in a temporary folder, and only
    rescored in later epochs.

    Example::

        loss = combo.MMILoss(system, boost=0.1)
        optimiser = torch.optim.Adam(system.parameters(), lr=1e-4)
        for batch in system.batches(cuts):
            optimiser.zero_grad()
            loss(batch).backward()
            optimiser.step()

    Args:
        system: The system to train, on the device where it is to be trained.
        boost: What a competitor gains for each frame in a wrong phone. 0.1 is usual.
        lattice_free: Compete with all phone sequences of a bigram, searched anew at every step, in
            place of word lattices that are made once with a unigram. New emissions need this, since
            lattices hold only the mistakes of the Gaussians.
        acoustic_scale: The scale of the emissions' scores against the graph's. By default it is
            0.05, or 0.1 if lattice-free.

    Attributes:
        masked: The number of utterances so far that do not align, and so add nothing.

    Raises:
        ComboError: If ``system`` is a fusion, ``boost`` is negative, or ``acoustic_scale`` is not
            above zero.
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
            super().__init__(system, Mmi(scale, boost), lattice_maker(system))


class MPELoss(_SequenceLoss):
    """Minimum phone error: the expected number of phone errors, for each frame.

    It is used as :class:`MMILoss` is. The expectation is over word lattices that are made once for
    each batch, with a unigram, and the errors are those of Povey and Woodland's approximation.

    Example::

        loss = combo.MPELoss(system)
        for batch in system.batches(cuts):
            optimiser.zero_grad()
            loss(batch).backward()
            optimiser.step()

    Args:
        system: The system to train, on the device where it is to be trained.
        acoustic_scale: The scale of the emissions' scores against the graph's.

    Attributes:
        masked: The number of utterances so far that do not align, and so add nothing.

    Raises:
        ComboError: If ``system`` is a fusion, or ``acoustic_scale`` is not above zero.
    """

    def __init__(self, system: System, acoustic_scale: float = LATTICE_SCALE) -> None:
        super().__init__(system, Mpe(acoustic_scale), lattice_maker(system))


def _aligner(system: System) -> Aligner:
    """Return an aligner whose paths are in the tied states and steps of the system's emissions."""
    require_one_system(system, "A loss")
    model, source = system.model.in_feature_space(), system.model.ml_model()
    if model.subsampling == 1 and model.tree is source.tree:
        return Aligner(source, system.vocabulary, system.engine(), BEST_PATH)
    return ConvertingAligner(model, system.vocabulary, system.engine(), BEST_PATH)


def lattice_maker(system: System) -> LatticeMaker:
    """Return what gives a batch its references, and its competitors under the system's unigram."""
    return LatticeMaker(_aligner(system), system.weak_lm, denominator_pruning())
