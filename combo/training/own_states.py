"""HMMs and a tree for a user's own emission model."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from torch import nn

from combo.common.errors import require
from combo.common.modes import evaluating
from combo.features.dataset import BATCH_FRAMES
from combo.graphs.config import Topology
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.system.aligner import BEST_PATH
from combo.system.conversion import ConvertingAligner
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel
from combo.system.own_model import TiedStates
from combo.system.system import System
from combo.training.config import TrainingConfig, TreeConfig
from combo.training.gaussian.initialisation import retie
from combo.training.trainer import Fit, Trainer, require_aligned

if TYPE_CHECKING:
    import k2
    from lhotse.cut import Cut


def tie_states(
    system: System, cuts: Iterable["Cut"], count: int, topology: "Topology | k2.Fsa | None" = None
) -> TiedStates:
    """About ``count`` tied states of triphones, from ``system``'s alignment of transcribed cuts.

    Every phone gets ``topology``. By default that is a state for a phone's first step and one for
    any others, so that a phone can be as short as one step of a model that subsamples.
    """
    require(isinstance(system, System), "tie_states needs one system, not a fusion.")
    require(count > 0, "count must be at least 1.")
    topology = Topology.of(topology or Topology([[1, 2], [1, 2]], [0, 1]))
    source, engine = system.model.ml_model(), system.engine()
    config = replace(source.hmm.config, speech=topology, silence=topology)
    hmm = Hmm.untrained(config, source.hmm.inventory)
    monophones = source.succeeded_by(nn.Identity()).replace(hmm=hmm, tree=Tree.monophone(hmm))
    data = replace(system.batches(cuts).data, batch_frames=BATCH_FRAMES)
    trainer = Trainer(
        data, source.front_end, system.vocabulary, hmm.inventory, engine, TrainingConfig(), seed=0
    )
    with evaluating(system):
        alignments = ConvertingAligner(monophones, system.vocabulary, engine, BEST_PATH).align(data)
        fit = Fit(monophones, data, require_aligned(alignments))
        tree = retie(trainer, fit, source.front_end, count, TreeConfig()).model.tree
    return TiedStates(hmm, tree, _without_graph(system))


def _without_graph(system: System) -> AcousticModel:
    """Adapting needs a search of the system's own graph, which so becomes a first pass."""
    if not system.model.in_feature_space().adaptations:
        return system.model
    first = copy.deepcopy(system)
    first.model = first.model.ml_model()
    return FirstPass(first).as_model()
