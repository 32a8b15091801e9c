"""From evaluated systems to a tuned, scored and saved fusion of them."""

from collections.abc import Sequence

from combo.common.storage import arguments
from combo.experiment.cache import Cost
from combo.experiment.evaluation import Evaluator
from combo.experiment.results import hypothesis_errors, references
from combo.fusion.fusions import Fusion
from combo.fusion.system import FusedSystem
from combo.graphs.graph import Graph
from combo.scoring.hypotheses import Hypothesis


def evaluate_fusion(
    evaluator: Evaluator, name: str, names: Sequence[str], candidates: Sequence[Fusion]
) -> FusedSystem:
    """The base is the member that is best on dev. The cost is that of all decodes, and fusing."""
    names = sorted(names, key=lambda member: evaluator.systems[member]["dev"]["errors"])
    members, dev = [evaluator.decoded(member) for member in names], evaluator.corpus.dev
    graphs: dict[str, Graph] = {}
    for member in members:  # equal graphs as one object are saved once
        member.system.graph = graphs.setdefault(member.graph_key, member.system.graph)
    systems = [member.system for member in members]

    def read(fusion: Fusion, split: str) -> dict[str, Hypothesis]:
        lattices = [member.lattices[split].value for member in members]
        return FusedSystem(systems, fusion).read(lattices)

    def dev_errors(fusion: Fusion) -> int:
        return sum(each.errors for each in hypothesis_errors(dev, read(fusion, "dev")).values())

    heard_on_dev = [(member.lattices["dev"].key, member.system.weights) for member in members]
    fusion = evaluator.cache.value(
        f"{name}-fusion",
        (heard_on_dev, references(dev), candidates),
        lambda: min(candidates, key=dev_errors),
    ).value
    heard = {}
    for split in members[0].lattices:
        start, hypotheses = Cost.clock(), read(fusion, split)
        costs = [member.lattices[split].cost for member in members]
        heard[split] = (hypotheses, sum(costs, start.elapsed()))
    description = evaluator.describe(*(system.model for system in systems))
    description |= {"members": names, "fusion": type(fusion).__name__, **arguments(fusion)}
    fused = FusedSystem(systems, fusion)
    evaluator.scoreboard.enter(name, fused, heard, description)
    return fused
