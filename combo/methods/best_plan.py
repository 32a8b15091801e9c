"""Which parts of ``method=best`` there is time for, and how long its network trains."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

from combo.config.methods import HybridConfig
from combo.config.paper_methods import BestConfig
from combo.experiment.cache import Cache
from combo.experiment.experiment import Experiment
from combo.experiment.keys import stand_in
from combo.experiment.networks import seconds_per_epoch, trained
from combo.experiment.results import record
from combo.experiment.scoreboard import Scoreboard
from combo.methods import hybrid
from combo.system.model import AcousticModel

log = logging.getLogger(__name__)

# --- A run's time, and how to spend it on what gains most.


class Price(NamedTuple):
    """What a part is expected to gain, and to take as multiples of the first system's times."""

    gain: float  # percent of the errors
    trainings: float
    decodes: float  # of dev and test


@dataclass(frozen=True)
class Budget:
    """Times are seconds on the clock."""

    seconds: float
    training: float  # of the first system, which measures this machine on this corpus
    decoding: float
    spent: float = 0.0

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def after(self, cache: Cache, *work: Any) -> "Budget":
        """What the run's stages so far leave of it. ``work`` tells them from another run's.

        Its times are those of the first run that did this work. So one that is resumed, or has a
        pruned cache or another LM, makes the same plan, and finds its network in the cache.
        """
        today = replace(self, spent=cache.cost_of(cache.uses).wall_seconds)
        return Budget(*cache.run("budget", _first_times, today, work).value)

    def cost(self, prices: Iterable[Price]) -> float:
        return sum(each.trainings * self.training + each.decodes * self.decoding for each in prices)

    def affordable(self, prices: Mapping[str, Price], seconds: float) -> set[str]:
        """The parts that fit into ``seconds``, taken in the order of their gain for their time."""
        chosen = set()
        for name in sorted(prices, key=lambda name: self.cost([prices[name]]) / prices[name].gain):
            if (cost := self.cost([prices[name]])) <= seconds:
                chosen.add(name)
                seconds -= cost
        return chosen


def _first_times(budget: Budget, _work: Any) -> tuple[float, ...]:
    return astuple(budget)


@stand_in.register
def _without_its_measurements(budget: Budget, _: bool) -> list[Any]:
    return [budget.seconds]


# --- Which parts of ``method=best`` there is time for, and how long its network trains.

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


# --- Parts that are stacked one by one, and kept if they gain enough on dev.

_ERRORS_IN_AN_INTERVAL = 2 * 1.96


class Ladder:
    def __init__(self, scoreboard: Scoreboard, start: str, min_gain: float | None) -> None:
        """``min_gain`` is in percent of the dev errors. With none, a gain must exceed its noise."""
        self._scoreboard, self._min_gain = scoreboard, min_gain
        self.top = start  # the last system that was kept

    def climbs(self, name: str) -> bool:
        """Whether this evaluated system is the new top. Its difference from the old is recorded."""
        board = self._scoreboard
        before, after = board.dev_errors(self.top), board.dev_errors(name)
        differences = {s: board.difference(self.top, name, s) for s in board.figures[name]}
        if self._min_gain is None:
            is_kept = is_clear_gain(differences["dev"], board.rate)
        else:
            is_kept = 100 * (before - after) >= self._min_gain * max(before, 1)
        record(board.out, steps={name: {"from": self.top, "kept": is_kept, **differences}})
        verdict = "Keeping" if is_kept else "Dropping"
        log.info("%s %s: %d errors on dev, from %d.", verdict, name, after, before)
        self.top = name if is_kept else self.top
        return is_kept


def is_clear_gain(difference: Mapping[str, Any], rate: str) -> bool:
    """The tuned rate falls by more than its standard error, and the other rises by no more."""
    noise = {}
    for name, key in [("wer", "interval"), ("cer", "cer_interval")]:
        low, high = difference[key]
        noise[name] = (high - low) / _ERRORS_IN_AN_INTERVAL
    return difference[rate] < -noise[rate] and all(difference[n] <= noise[n] for n in noise)
