"""MAP adaptation of a loaded system from Python, as ``combo train init=`` does it in a run."""

import copy
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING

from combo.common.device import evaluating
from combo.common.errors import require
from combo.config.training import MapConfig, TrainingConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.features.dataset import BATCH_FRAMES
from combo.system.system import System
from combo.training.gmm_stages import map_estimate
from combo.training.trainer import Trainer

if TYPE_CHECKING:
    from lhotse.cut import Cut


def map_adapt(
    system: System,
    cuts: Iterable["Cut"],
    prior_frames: float = MapConfig.prior_frames,
    iterations: int = MapConfig.iterations,
) -> System:
    """Return a copy of a system whose Gaussians have moved towards some transcribed speech.

    This is maximum a posteriori (MAP) adaptation. A Gaussian moves as far as its share of the
    speech warrants, so it needs no learning rate, and serves for minutes of speech or for hours.

    Example::

        adapted = combo.map_adapt(combo.load("exp/systems/sat"), corpus.train)
        adapted.tune(corpus.dev)

    Args:
        system: Its emissions must be one set of Gaussians. It stays as it is.
        cuts: lhotse cuts whose supervisions have text.
        prior_frames: Each of the old Gaussians counts as this many frames.
        iterations: How often the speech is aligned, and the Gaussians are estimated.

    Returns:
        A system with the same words, LM and weights, which shares no parameter with ``system``.

    Raises:
        ComboError: If ``system`` is a fusion or has other emissions, a setting is not above zero,
            a cut has no transcript, or no cut aligns.
    """
    require(
        isinstance(system, System),
        "map_adapt needs one system, such as a member of a fusion, and not "
        f"a {type(system).__name__}.",
    )
    require(
        isinstance(system.emissions, GaussianMixtures),
        "MAP adapts one set of Gaussians, and this system's emissions are "
        f"a {type(system.emissions).__name__}. Train them with combo.MMILoss.",
    )
    require(isinstance(prior_frames, Real), f"prior_frames must be a number, not {prior_frames!r}.")
    require(isinstance(iterations, int), f"iterations must be a whole number, not {iterations!r}.")
    config = MapConfig(prior_frames=prior_frames, iterations=iterations)
    adapted = copy.deepcopy(system)
    model, data = adapted.model, adapted.batches(cuts, BATCH_FRAMES).data
    trainer = Trainer(
        data.adapted({}),
        model.front_end,
        adapted.vocabulary,
        model.hmm.inventory,
        adapted.engine(),
        TrainingConfig(),
        seed=0,  # nothing here is random
    )
    with evaluating(adapted):
        model = map_estimate(trainer, model, data, config)
    return adapted._replace(model=model)
