"""The stages of a run that train Gaussians further, MAP and fMPE, as calls on a loaded system."""

import copy
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import torch

from combo.common.device import evaluating
from combo.common.errors import require
from combo.config.training import LATTICE_SCALE, MapConfig, OffsetConfig, TrainingConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.features.dataset import BATCH_FRAMES, Dataset
from combo.system.system import System, require_one_system
from combo.training import ebw_fmpe
from combo.training.ebw_fmpe import SupervisedData
from combo.training.gmm_stages import map_estimate
from combo.training.mmi_mpe_losses import Mpe, lattice_maker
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
    _require_gaussians(system, "map_adapt")
    require(isinstance(prior_frames, Real), f"prior_frames must be a number, not {prior_frames!r}.")
    require(isinstance(iterations, int), f"iterations must be a whole number, not {iterations!r}.")
    config = MapConfig(prior_frames=prior_frames, iterations=iterations)
    adapted = copy.deepcopy(system)
    data = adapted.batches(cuts, BATCH_FRAMES).data
    with evaluating(adapted):
        model = map_estimate(_trainer(adapted, data), adapted.model, data, config)
    return adapted._replace(model=model)


@torch.no_grad()
def train_fmpe(
    system: System, cuts: Iterable["Cut"], iterations: int = OffsetConfig.iterations
) -> list[System]:
    """Train offsets to a system's frames by MPE, and return the system after each iteration.

    This is feature-space MPE, the first half of ``fmpe_mpe`` in ``method=discriminative``. The
    Gaussians are estimated anew from ``cuts`` after each step, so those should be hours of speech,
    such as all that the system was trained on.

    Example::

        systems = [system, *combo.train_fmpe(system, corpus.train)]
        system = min(systems, key=lambda system: system.tune(corpus.dev).after)

    Args:
        system: Its emissions must be one set of Gaussians. It stays as it is.
        cuts: lhotse cuts whose supervisions have text.
        iterations: How many steps the offsets take. Later ones may overfit, so choose on dev.

    Returns:
        Systems with the same words, LM and weights. Their offsets are frozen, so that a loss trains
        only their Gaussians further.

    Raises:
        ComboError: If ``system`` is a fusion or has other emissions, ``iterations`` is under one, a
            cut has no transcript, or no cut aligns.
    """
    _require_gaussians(system, "train_fmpe")
    require(isinstance(iterations, int), f"iterations must be a whole number, not {iterations!r}.")
    config = OffsetConfig(iterations=iterations)
    start = copy.deepcopy(system)
    data = start.batches(cuts, BATCH_FRAMES).data
    with evaluating(start), TemporaryDirectory() as folder:
        SupervisedData.write(Path(folder), data, lattice_maker(start))
        supervised = SupervisedData(data, Path(folder))
        trainer, criterion = _trainer(start, data), Mpe(LATTICE_SCALE)
        models = ebw_fmpe.train_fmpe(trainer, start.model, supervised, criterion, config)
    for model in models:
        for offsets in model.adapted_layers:
            offsets.requires_grad_(False)
    return [start._replace(model=model) for model in models]


def _require_gaussians(system: System, caller: str) -> None:
    require_one_system(system, caller)
    require(
        isinstance(system.emissions, GaussianMixtures),
        f"{caller} trains one set of Gaussians, and this system's emissions are "
        f"a {type(system.emissions).__name__}. Train them with combo.MMILoss.",
    )


def _trainer(system: System, data: Dataset) -> Trainer:
    """Return a trainer of the system's model on ``data``, with a run's default settings."""
    model = system.model
    return Trainer(
        data.adapted({}),
        model.front_end,
        system.vocabulary,
        model.hmm.inventory,
        system.engine(),
        TrainingConfig(),
        seed=0,
    )
