"""A combination of recognisers that were made elsewhere, against the best of them.

Nothing is trained. Each member decodes dev and test, and two that can share a word graph are also
united. Dev then decides which of them vote, and how much each counts. The corpus's training text
gives a CTC model its words and its LM.
"""

from combo.config.combine import CombineConfig
from combo.experiment.experiment import Experiment
from combo.methods.word_graph import UNEQUAL_SHARES

RESULT = "combination"
UNION = "union"


def run(experiment: Experiment, config: CombineConfig) -> None:
    """Score each member, combine them, and report the gain over the best one on dev."""
    combiner = experiment.combiner()
    members = combiner.open(config.members, config.language, RESULT)
    for member in members:
        combiner.evaluate(member)
    members.sort(key=lambda member: experiment.dev_errors(member.name))
    ranked = [member.name for member in members]
    groups = [ranked]
    if united := combiner.unite(UNION, members, UNEQUAL_SHARES):
        # The union may take the place of its two members. It comes first, and so wins a tie.
        others = [name for name in ranked if name not in united]
        groups.insert(0, experiment.ranked([UNION, *others]))
    combiner.combine(RESULT, groups)
    experiment.headline("combine", ranked[0], [RESULT])
