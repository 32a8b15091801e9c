"""The sequence criteria as losses for a user's own training loop."""

import logging
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor, nn

from combo.common import storage
from combo.common.errors import require
from combo.common.files import TemporaryFolder
from combo.common.modes import evaluating
from combo.features.dataset import Batch
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.conversion import ConvertingAligner
from combo.system.system import System
from combo.training.config import LATTICE_SCALE, denominator_pruning, phone_graph_pruning
from combo.training.discriminative.criteria import Criterion, LatticeFreeMmi, Mmi, Mpe
from combo.training.discriminative.supervision import GraphMaker, LatticeMaker, Supervision

log = logging.getLogger(__name__)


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
