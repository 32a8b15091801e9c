"""From evaluated systems to a tuned, scored and saved combination of them."""

from collections.abc import Sequence

from combo.common.cost import Cost, Costed
from combo.common.storage import arguments
from combo.experiment.candidates import rates_of_fusions
from combo.experiment.evaluation import SPLITS, Evaluator
from combo.experiment.results import record
from combo.experiment.tuning import Lattices
from combo.fusion.cross_adaptation import CrossAdapted
from combo.fusion.fusions import Fusion
from combo.fusion.system import FusedSystem
from combo.papers.word_graph.second_pass import WordGraphSystem
from combo.scoring.mismatch import Mismatch, phones_of, ranked
from combo.system.model import AcousticModel

UNEQUAL_SHARES = (1.0, 2.0, 4.0)  # to try where one member of a union may be far the better


def evaluate_fusion(
    evaluator: Evaluator, name: str, names: Sequence[str], candidates: Sequence[Fusion]
) -> FusedSystem:
    """The first member is the base. The cost is that of all decodes, and of fusing."""
    members = [evaluator.decoded(member) for member in names]
    systems = [member.system for member in members]
    lattices = {split: [member.lattices[split].value for member in members] for split in SPLITS}
    rates = evaluator.cache.run(
        f"{name}-rates", rates_of_fusions, candidates, systems, lattices["dev"], evaluator.target
    ).value
    fusion = candidates[evaluator.best_of(name, rates, [arguments(each) for each in candidates])]
    fused, outputs = FusedSystem(systems, fusion), {}
    for split in SPLITS:
        start, hypotheses = Cost.clock(), fused.read(lattices[split])
        costs = [member.lattices[split].cost for member in members]
        outputs[split] = (hypotheses, sum(costs, start.elapsed()))
    description = evaluator.describe(*(system.model for system in systems))
    description |= {"members": names, "fusion": type(fusion).__name__, **arguments(fusion)}
    evaluator.scoreboard.enter(name, fused, outputs, description)
    return fused


def evaluate_word_graphs(
    evaluator: Evaluator,
    name: str,
    names: Sequence[str],
    rescorers: Sequence[str],
    best_shares: Sequence[float] = (1.0,),
) -> WordGraphSystem:
    """The union of the members' word graphs, rescored by those that are ``rescorers``.

    The best rescorer counts as so many of the others: the one of ``best_shares`` that dev prefers.
    """
    members = [evaluator.decoded(member) for member in names]
    systems, places = [each.system for each in members], [names.index(each) for each in rescorers]
    best = min(rescorers, key=evaluator.scoreboard.dev_errors)

    def union(best_share: float) -> WordGraphSystem:
        shares = [best_share if each == best else 1.0 for each in rescorers]
        return WordGraphSystem(systems, places, systems[0].weights, shares)

    def second_pass(system: WordGraphSystem, split: str) -> Lattices:
        decodings = [member.decodings[split] for member in members]
        stage = evaluator.cache.run(
            f"{name}-{split}-union", system.second_pass, [each.value for each in decodings]
        )
        return Costed(stage.value, sum((each.cost for each in decodings), stage.cost))

    unions, chosen = [union(share) for share in best_shares], 0
    tuned = [evaluator.tuner.weights(name, u.reader, second_pass(u, "dev")) for u in unions]
    if len(unions) > 1:
        settings = [{"shares": each.shares} for each in unions]
        chosen = evaluator.best_of(name, [rate for _, rate in tuned], settings)
    system = unions[chosen]
    lattices = {split: second_pass(system, split) for split in SPLITS}
    system.weights, _ = tuned[chosen]
    description = evaluator.describe(*(each.model for each in systems))
    evaluator.enter(name, system, lattices, description | {"members": names, "judges": rescorers})
    return system


def evaluate_cross_adaptation(
    evaluator: Evaluator, name: str, model: AcousticModel, teacher_name: str
) -> CrossAdapted:
    """``model``, adapted to the words of an evaluated system."""
    teacher = evaluator.decoded(teacher_name)
    words = {
        split: {key: each.text.split() for key, each in teacher.hypotheses(split).items()}
        for split in SPLITS
    }
    pupil = evaluator.decoded(name, model, words)
    outputs = {
        split: (
            pupil.hypotheses(split),
            pupil.decodings[split].cost + teacher.decodings[split].cost,
        )
        for split in SPLITS
    }
    system = CrossAdapted([pupil.system, teacher.system])
    description = evaluator.describe(model, teacher.system.model) | {"adapts_to": teacher_name}
    evaluator.scoreboard.enter(name, system, outputs, description)
    return system


def record_mismatches(evaluator: Evaluator, names: Sequence[str]) -> list[Mismatch]:
    """The phoneme mismatch rate of each pair on dev, with its rank from the highest."""
    phones = {}
    for name in names:
        decoded, inventory = evaluator.decoded(name), evaluator.models[name].hmm.inventory
        phones[name] = phones_of(decoded.hypotheses("dev"), evaluator.vocabulary, inventory)
    pairs = enumerate(mismatches := ranked(phones), 1)
    entries = {f"{a}+{b}": {"rate": round(rate, 3), "rank": rank} for rank, (a, b, rate) in pairs}
    record(evaluator.out, mismatch=entries)
    return mismatches
