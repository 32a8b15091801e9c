"""HMMs and a tree for a user's own emission model, grown from the alignments of a loaded system."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from torch import nn

from combo.common.device import evaluating
from combo.common.errors import require
from combo.config.topology import Topology
from combo.config.training import TrainingConfig, TreeConfig
from combo.features.dataset import BATCH_FRAMES
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.system.aligner import BEST_PATH, ConvertingAligner
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel, TiedStates
from combo.system.system import System, require_one_system
from combo.training.gmm_initialisation import retie
from combo.training.trainer import Fit, Trainer, require_aligned

if TYPE_CHECKING:
    import k2
    from lhotse.cut import Cut


def tie_states(
    system: System, cuts: Iterable["Cut"], count: int, topology: "Topology | k2.Fsa | None" = None
) -> TiedStates:
    """Grow a tree of triphones for your own emission model, from a system's alignment.

    Args:
        system: It aligns the cuts, and the tree is grown on its frames.
        cuts: lhotse cuts whose supervisions have text.
        count: About how many tied states to make. The result's ``num_states`` is the exact number.
        topology: The HMM of every phone, as a ``Topology`` or a ``k2.Fsa``. By default it has a
            state for a phone's first step and one for any others, as in Kaldi's chain models, so
            that a phone can be as short as one step of a model that subsamples.

    Returns:
        The HMMs and their tree, to give to ``system.with_emissions`` as its ``states``.

    Raises:
        ComboError: If ``system`` is a fusion, ``count`` is under one, a cut has no transcript, or
            no cut aligns.

    Example::

        states = tie_states(system, cuts, count=200)
        network = torch.nn.Linear(system.dimension, states.num_states)
        hybrid = system.with_emissions(network, states)
    """
    require_one_system(system, "tie_states")
    require(count > 0, "count must be at least 1.")
    topology = Topology.of(topology or Topology([[1, 2], [1, 2]], [0, 1]))
    source, engine = system.model.ml_model(), system.engine()
    config = replace(source.hmm.config, speech=topology, silence=topology)
    hmm = Hmm.untrained(config, source.hmm.inventory)
    monophones = source.with_emissions(nn.Identity()).replace(hmm=hmm, tree=Tree.monophone(hmm))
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
    """Return a model that gives the system's adapted frames, whatever graph it is decoded with.

    Adapting needs a search of the system's own graph, so the whole system becomes a first pass.
    """
    if not system.model.in_feature_space().adaptations:
        return system.model
    first_pass = copy.deepcopy(system)
    first_pass.model = first_pass.model.ml_model()
    return FirstPass(first_pass).as_model()
