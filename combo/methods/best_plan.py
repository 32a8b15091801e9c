"""Which parts of ``method=best`` there is time for, and how long its network trains."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

from combo.experiment.budget import Budget, Price
from combo.experiment.experiment import Experiment
from combo.experiment.hybrid import seconds_per_epoch, trained
from combo.methods import hybrid
from combo.methods.config.best import BestConfig
from combo.methods.config.hybrid import HybridConfig
from combo.system.model import AcousticModel

log = logging.getLogger(__name__)

# Estimates, from runs of the methods on a few hours. Only their order and rough size matter.
PRICES = {
    "features": Price(2.0, 1.1, 2.0),
    "tandem": Price(9.0, 10.0, 2.5),
    "lexicon": Price(1.0, 0.1, 1.2),
    "bagging": Price(0.5, 2.0, 3.0),
    "discriminative": Price(5.0, 1.5, 3.5),
    "exponential": Price(4.0, 7.0, 3.0),
    "mllr": Price(3.0, 0.0, 2.5),
    "letters": Price(10.0, 1.0, 1.5),
    "union": Price(5.0, 0.0, 3.0),
    "fusion": Price(2.0, 0.0, 2.0),
}
_SHORTEST_NETWORK = Price(14.0, 5.0, 2.0)  # that is worth training, with its decodes
_NETWORK_DECODES = Price(0.0, 0.0, 2.0)
_COPIES = Price(0.0, 20.0, 0.0)  # under this, copies at other speeds would leave too few epochs
_ENCODED_COPIES = Price(0.0, 60.0, 0.0)
_OTHERS_SHARE = 0.12  # of the time, at least, for the Gaussians that the network is fused with
_FIRST_EPOCHS = 0.5  # the share that comes before the other parts; the rest gain less than they do
_FEWEST_HOURS = 0.3  # of speech, for a network of the default size
_FEWEST_EPOCHS = 0.1


@dataclass(frozen=True)
class Network:
    """A hybrid network that is ready to be trained."""

    perturbed: Experiment
    config: HybridConfig
    untrained: AcousticModel
    epoch_seconds: float

    @property
    def seconds(self) -> float:
        return self.epoch_seconds * (self.config.descent.epochs or 0)

    def within(self, seconds: float) -> "Network":
        """With the epochs of its settings, or with those that fit."""
        if self.seconds <= seconds:
            return self
        descent = self.config.descent
        fitting = max(round(seconds / self.epoch_seconds, 1), _FEWEST_EPOCHS)
        log.info("There is time for %g of the network's %.3g epochs.", fitting, descent.epochs)
        return replace(self, config=replace(self.config, descent=replace(descent, epochs=fitting)))

    def trained(self) -> AcousticModel:
        loss, masks, descent = self.config.loss, self.config.masks, self.config.descent
        return trained(self.perturbed, "best_hybrid", self.untrained, loss, masks, descent)


class Plan(NamedTuple):
    parts: set[str]
    network: Network | None


def make_plan(
    experiment: Experiment, config: BestConfig, start: AcousticModel, wanted: set[str]
) -> Plan:
    """A network gains most, so it gets its time first."""
    is_small = experiment.trainer.hours < _FEWEST_HOURS and config.hybrid == BestConfig().hybrid
    if "hybrid" in wanted and is_small:
        log.info("There is too little speech for a hybrid network of the default size.")
        wanted = wanted - {"hybrid"}
    if "letters" in wanted and experiment.corpus.sentences is None:
        log.info("There is no text for a model of letters, as the corpus brings an ARPA model.")
        wanted = wanted - {"letters"}
    prices = {name: price for name, price in PRICES.items() if name in wanted}
    work = (start, config.encoder, config.has_encoder and "pretrained" in config.parts)
    budget = _budget(experiment, config, start).after(experiment.cache, *work)
    network, seconds = None, budget.left
    if "hybrid" in wanted and seconds >= budget.cost([_SHORTEST_NETWORK]):
        network = _network(experiment, config, start, budget)
        budget = budget.after(experiment.cache, *work, network.config.speeds)
        seconds = budget.left - budget.cost([_NETWORK_DECODES])
        others = budget.cost(PRICES.values()) if prices else 0.0
        network = network.within(network_seconds(network.seconds, others, seconds))
        seconds -= network.seconds
    parts = budget.affordable(prices, seconds) | ({"hybrid"} if network else set())
    if left_out := ", ".join(sorted(wanted - parts)):
        log.info("method.minutes=%g leaves no time for: %s.", config.minutes, left_out)
    return Plan(parts, network)


def network_seconds(wanted: float, others: float, left: float) -> float:
    """What a network may take of the time that is ``left``, beside parts that want ``others``."""
    first = min(_FIRST_EPOCHS * wanted, (1 - _OTHERS_SHARE) * left)
    return max(first, left - others)


def _budget(experiment: Experiment, config: BestConfig, start: AcousticModel) -> Budget:
    evaluator = experiment.evaluator
    training = evaluator.describe(start)["training"]["wall_seconds"]
    decoding = sum(split["wall_seconds"] for split in evaluator.systems[config.start].values())
    return Budget(60 * config.minutes, training, decoding)


def _network(
    experiment: Experiment, best: BestConfig, start: AcousticModel, budget: Budget
) -> Network:
    config, copies = best.of_hybrid(), _ENCODED_COPIES if best.has_encoder else _COPIES
    if config.speeds is None and budget.left < budget.cost([copies]):
        config = replace(config, speeds=[])
    config = hybrid.completed(experiment, config)
    perturbed = experiment.at_speeds(config.speeds or [])
    (untrained,) = hybrid.new_networks(experiment, perturbed, config, start).values()
    pace = seconds_per_epoch(perturbed, untrained, config.loss, config.masks, config.descent)
    return Network(perturbed, config, untrained, pace)
