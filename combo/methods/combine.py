"""A combination of recognisers that were made elsewhere, against the best of them.

Nothing is trained. Each member decodes dev and test, and dev then decides which of them vote, and
how much each counts. The corpus's training text gives a CTC model its words and its LM.
"""

from combo.config.combine import CombineConfig
from combo.experiment.experiment import Experiment

RESULT = "combination"


def run(experiment: Experiment, config: CombineConfig) -> None:
    """Score each member, combine them, and report the gain over the best one on dev."""
    combiner = experiment.combiner()
    members = combiner.open(config.members, config.language, RESULT)
    for member in members:
        combiner.evaluate(member)
    ranked = experiment.ranked(member.name for member in members)
    combiner.combine(RESULT, ranked)
    experiment.headline("combine", ranked[0], [RESULT])
