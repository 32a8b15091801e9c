"""Shrinking a trained system, as for a small device."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

from combo.common.errors import require
from combo.common.storage import arguments
from combo.common.threads import one_thread
from combo.features.dataset import BATCH_FRAMES
from combo.papers.bagging.config import RefinementConfig, check_refinement
from combo.papers.bagging.restructuring import cluster_model, refit, shrink
from combo.system.system import System
from combo.training.config import TrainingConfig
from combo.training.trainer import Trainer

if TYPE_CHECKING:
    from lhotse.cut import Cut


class Clustering:
    """The order in which a system's Gaussians merge, from which any size can be cut.

    >>> clustering = combo.Clustering(combo.load("exp/systems/sat"), criterion="entropy")
    >>> clustering.cut(5000).save("small")
    """

    @one_thread()
    def __init__(self, system: System, criterion: str = "entropy") -> None:
        """``criterion`` is ``entropy``, ``kl``, ``bayes`` or ``wlml``."""
        require(isinstance(system, System), "A fusion cannot be restructured. Give one system.")
        self._system, self._orders = system, cluster_model(system.model, criterion)

    @one_thread()
    def cut(
        self,
        gaussians: int,
        refinement: str | None = "vem",
        cuts: Iterable["Cut"] | None = None,
        seed: int = 0,
        **settings: int,
    ) -> System:
        """A system of at most so many ``gaussians``, which shares the first one's other parts.

        Args:
            refinement: ``vem``, ``mcgmm``, ``mchmm`` or ``None``.
            cuts: The transcribed speech on which ``mchmm`` trains.
            seed: Of the frames that ``mcgmm`` draws.
            settings: ``vem_iterations``, ``mcgmm_iterations``, ``samples``, ``mchmm_iterations``.
        """
        require(isinstance(gaussians, Integral), f"gaussians={gaussians!r} is no whole number.")
        check_refinement(refinement, cuts is not None, "cuts")
        require(seed >= 0, "seed must not be negative.")
        large, config = self._system, RefinementConfig(**settings)
        without_speech = refinement if cuts is None else None
        model = shrink(large.model, self._orders, gaussians, without_speech, config, seed)
        if cuts is not None:
            data = replace(large.batches(cuts).data, batch_frames=BATCH_FRAMES)
            known = (model.front_end, large.vocabulary, model.hmm.inventory, large.engine())
            trainer = Trainer(data, *known, TrainingConfig(), seed)
            model = refit(trainer, model, data, config.mchmm_iterations)
        parts: dict[str, Any] = {**arguments(large), "model": model}
        small = System(**parts)
        small.search = large.search
        return small


def restructure(
    system: System,
    gaussians: int,
    criterion: str = "entropy",
    refinement: str | None = "vem",
    cuts: Iterable["Cut"] | None = None,
    seed: int = 0,
    **settings: int,
) -> System:
    """``system`` with at most so many ``gaussians``. See :class:`Clustering` for the rest."""
    return Clustering(system, criterion).cut(gaussians, refinement, cuts, seed, **settings)
