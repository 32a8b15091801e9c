"""From evaluated systems to a tuned, scored and saved combination of them."""

from collections.abc import Sequence

from combo.common.cost import Cost
from combo.common.storage import arguments
from combo.experiment.cache import Stage
from combo.experiment.evaluation import SPLITS, Evaluator
from combo.experiment.results import record
from combo.experiment.tuning import Lattices
from combo.fusion.cross_adaptation import CrossAdapted
from combo.fusion.fusions import Fusion
from combo.fusion.system import FusedSystem
from combo.papers.word_graph.second_pass import WordGraphSystem
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.mismatch import phones_of, ranked
from combo.system.model import AcousticModel
from combo.system.recogniser import rejoined


def evaluate_fusion(
    evaluator: Evaluator, name: str, names: Sequence[str], candidates: Sequence[Fusion]
) -> FusedSystem:
    """The first member is the base. The cost is that of all decodes, and of fusing."""
    members, target = [evaluator.decoded(member) for member in names], evaluator.target
    systems = [member.system for member in members]

    def read(fusion: Fusion, split: str) -> dict[str, Hypothesis]:
        lattices = [member.lattices[split].value for member in members]
        return FusedSystem(systems, fusion).read(lattices)

    def dev_error_rate(fusion: Fusion) -> float:
        heard = rejoined(read(fusion, "dev")).items()
        return target.percentage(sum(target.errors(key, each.text.split()) for key, each in heard))

    heard_on_dev = [(member.lattices["dev"].key, member.system.weights) for member in members]
    rates = evaluator.cache.value(
        f"{name}-rates",
        (heard_on_dev, target, candidates),
        lambda: [dev_error_rate(each) for each in candidates],
    ).value
    fusion = candidates[evaluator.best_of(name, rates, [arguments(each) for each in candidates])]
    heard = {}
    for split in SPLITS:
        start, hypotheses = Cost.clock(), read(fusion, split)
        costs = [member.lattices[split].cost for member in members]
        heard[split] = (hypotheses, sum(costs, start.elapsed()))
    description = evaluator.describe(*(system.model for system in systems))
    description |= {"members": names, "fusion": type(fusion).__name__, **arguments(fusion)}
    fused = FusedSystem(systems, fusion)
    evaluator.scoreboard.enter(name, fused, heard, description)
    return fused


def evaluate_word_graphs(
    evaluator: Evaluator, name: str, names: Sequence[str], judges: Sequence[str]
) -> WordGraphSystem:
    """The union of the members' word graphs, rescored by those that are ``judges``."""
    members = [evaluator.decoded(member) for member in names]
    systems, places = [each.system for each in members], [names.index(each) for each in judges]
    system = WordGraphSystem(systems, places, systems[0].weights)

    def second_pass(split: str) -> Lattices:
        heard = [member.heard[split] for member in members]
        stage = evaluator.cache.value(
            f"{name}-{split}-union",
            ([(m.lattices[split].key, m.system.weights) for m in members], places),
            lambda: system.second_pass([each.value for each in heard]),
        )
        return Stage(stage.value, stage.key, sum((each.cost for each in heard), stage.cost))

    lattices = {split: second_pass(split) for split in SPLITS}
    system.weights, _ = evaluator.tuner.weights(name, system.reader, lattices["dev"])
    description = evaluator.describe(*(each.model for each in systems))
    evaluator.enter(name, system, lattices, description | {"members": names, "judges": judges})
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
    heard = {
        split: (pupil.hypotheses(split), pupil.heard[split].cost + teacher.heard[split].cost)
        for split in SPLITS
    }
    system = CrossAdapted([pupil.system, teacher.system])
    description = evaluator.describe(model, teacher.system.model) | {"adapts_to": teacher_name}
    evaluator.scoreboard.enter(name, system, heard, description)
    return system


def record_mismatches(evaluator: Evaluator, names: Sequence[str]) -> None:
    """The phoneme mismatch rate of each pair on dev, with its rank from the highest."""
    phones = {}
    for name in names:
        heard, inventory = evaluator.decoded(name), evaluator.models[name].hmm.inventory
        phones[name] = phones_of(heard.hypotheses("dev"), evaluator.vocabulary, inventory)
    pairs = enumerate(ranked(phones), 1)
    entries = {f"{a}+{b}": {"rate": round(rate, 3), "rank": rank} for rank, (a, b, rate) in pairs}
    record(evaluator.out, mismatch=entries)
