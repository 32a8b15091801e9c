"""Choosing on dev among models that share no tree, and so no lattices."""

import logging
from collections.abc import Sequence

from combo.experiment.evaluation import Evaluator
from combo.experiment.results import record
from combo.system.model import AcousticModel

log = logging.getLogger(__name__)


def choose_tree(evaluator: Evaluator, name: str, models: Sequence[AcousticModel]) -> AcousticModel:
    """The one of ``models`` that decodes dev best; the first, on a tie. Test is not decoded."""
    states, rates = [model.tree.num_states for model in models], []
    for size, model in zip(states, models, strict=True):
        graph = evaluator._graph(f"{name}_{size}", model)
        lattices = evaluator._lattices(f"{name}_{size}", model, graph, "dev")
        rates.append(evaluator._tune(model, lattices.value)[1])
        log.info("%s with %d states on dev: %.2f%% WER", name, size, rates[-1])
    best = rates.index(min(rates))
    record(evaluator.out, trees={name: {"states": states, "dev_wer": rates, "chosen": best}})
    return models[best]
