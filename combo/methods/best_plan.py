"""Which parts of ``method=best`` there is time for, and how long its hybrid network trains.

The times to train and to decode the first system measure this machine on this corpus. Each part has
a :class:`Price` in multiples of those, and the parts that gain most for their time are taken until
``method.minutes`` is spent. All times here are seconds on the clock.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

from combo.config.best import BestConfig
from combo.config.methods import HybridConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.keys import stand_in
from combo.experiment.networks import seconds_per_epoch, train_hybrid
from combo.features.encoder import Encoder
from combo.methods import hybrid
from combo.methods.best_encoders import EncoderPlan
from combo.system.model import AcousticModel

log = logging.getLogger(__name__)


class Price(NamedTuple):
    """What a part is expected to gain, and to take as multiples of the first system's times."""

    gain: float  # In percent of the errors.
    trainings: float
    decodes: float  # Of dev and test together.


# These are estimates from runs of the methods on a few hours. Only their rough sizes matter.
_PRICES = {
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
_SHORTEST_USEFUL_NETWORK = Price(14.0, 5.0, 2.0)
_NETWORK_DECODES = Price(0.0, 0.0, 2.0)

# With less time than these, copies of the speech at other speeds would leave too few epochs.
_SPEED_COPIES = Price(0.0, 20.0, 0.0)
_SPEED_COPIES_WITH_ENCODER = Price(0.0, 60.0, 0.0)
_EXTRACTIONS_FOR_COPIES = 2  # They also need the encoders' features so many times more.

# This share of a network's epochs comes before the other parts. The rest gain less than those do.
_FIRST_EPOCHS_SHARE = 0.5
# At least this share of the time is left for the Gaussians that the network is fused with.
_OTHER_PARTS_SHARE = 0.12
_MIN_NETWORK_HOURS = 0.3  # A network of the default size needs this much speech.
_MIN_EPOCHS = 0.1


@dataclass(frozen=True)
class Budget:
    """A run's time.

    Attributes:
        seconds: All that the run may take.
        training: What the first system took to train.
        decoding: What it took to decode dev and test.
        spent: What the run's stages have taken so far.
    """

    seconds: float
    training: float
    decoding: float
    spent: float = 0.0

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def after(self, experiment: Experiment, *work: Any) -> "Budget":
        """Return the budget after the run's stages so far, which ``work`` tells from another's.

        Its times are cached from the first run that did this work. So one that is resumed, or has
        a pruned cache or another LM, makes the same plan, and finds its network in the cache.
        """
        measured = replace(self, spent=experiment.total_cost().wall_seconds)
        return Budget(*experiment.compute(Task("budget"), _first_times, measured, work))

    def cost(self, prices: Iterable[Price]) -> float:
        """Return the time that parts with these prices are expected to take."""
        return sum(
            price.trainings * self.training + price.decodes * self.decoding for price in prices
        )

    def affordable(self, prices: Mapping[str, Price], seconds: float) -> set[str]:
        """Return the parts that fit in ``seconds``, taken in order of their gain for their time."""
        costs = {part: self.cost([price]) for part, price in prices.items()}
        chosen = set()
        for part in sorted(prices, key=lambda part: costs[part] / prices[part].gain):
            if costs[part] <= seconds:
                chosen.add(part)
                seconds -= costs[part]
        return chosen


def _first_times(budget: Budget, _work: Any) -> tuple[float, ...]:
    return astuple(budget)


@stand_in.register
def _without_its_measurements(budget: Budget, _: bool) -> list[Any]:
    return [budget.seconds]


@dataclass(frozen=True)
class PlannedNetwork:
    """A hybrid network that is ready to be trained, on the speech of the view ``perturbed``."""

    perturbed: Experiment
    config: HybridConfig
    untrained: AcousticModel
    epoch_seconds: float

    @property
    def seconds(self) -> float:
        return self.epoch_seconds * (self.config.descent.epochs or 0)

    def within(self, seconds: float) -> "PlannedNetwork":
        """Return the network with no more epochs than fit in ``seconds``."""
        if self.seconds <= seconds:
            return self
        descent = self.config.descent
        epochs = max(round(seconds / self.epoch_seconds, 1), _MIN_EPOCHS)
        log.info("There is time for %g of the network's %.3g epochs.", epochs, descent.epochs)
        return replace(self, config=replace(self.config, descent=replace(descent, epochs=epochs)))

    def train(self) -> AcousticModel:
        """Train the network, and return its model."""
        loss, masks, descent = self.config.loss, self.config.masks, self.config.descent
        return train_hybrid(self.perturbed, "best_hybrid", self.untrained, loss, masks, descent)


class Plan(NamedTuple):
    """The parts that there is time for, and the network if ``hybrid`` is one of them."""

    parts: set[str]
    network: PlannedNetwork | None


def make_plan(
    experiment: Experiment,
    encoder_plan: EncoderPlan,
    start: AcousticModel,
    wanted: set[str],
    encoders: Sequence[Encoder],
) -> Plan:
    """Share the time that is left among the ``wanted`` parts.

    A network gains most, so it gets its time first.

    Args:
        start: The first system's model, which has been evaluated under ``config.start``.
        encoders: Those that the run has kept so far, which the network then reads.
    """
    config = encoder_plan.config
    wanted = _possible_parts(experiment, config, wanted)
    prices = {part: price for part, price in _PRICES.items() if part in wanted}
    work = (start, config.encoder, config.encoders, bool(encoders), encoder_plan.fine_tunes)
    training = experiment.training_cost(start).wall_seconds
    decoding = sum(split["wall_seconds"] for split in experiment.figures[config.start].values())
    budget = Budget(60 * config.minutes, training, decoding).after(experiment, *work)

    network, seconds = None, budget.left
    if "hybrid" in wanted and seconds >= budget.cost([_SHORTEST_USEFUL_NETWORK]):
        network = _prepare_network(experiment, encoder_plan, start, budget, encoders)
        budget = budget.after(experiment, *work, network.config.speeds)
        seconds = budget.left - budget.cost([_NETWORK_DECODES])
        others = budget.cost(_PRICES.values()) if prices else 0.0
        network = network.within(network_seconds(network.seconds, others, seconds))
        seconds -= network.seconds

    parts = budget.affordable(prices, seconds)
    if network:
        parts.add("hybrid")
    if left_out := ", ".join(sorted(wanted - parts)):
        log.info("method.minutes=%g leaves no time for: %s.", config.minutes, left_out)
    return Plan(parts, network)


def network_seconds(wanted: float, others: float, left: float) -> float:
    """Return the most time that a network may take.

    Args:
        wanted: The time of all its epochs.
        others: The time that the other parts would take.
        left: The time that is left for both.
    """
    first_epochs = min(_FIRST_EPOCHS_SHARE * wanted, (1 - _OTHER_PARTS_SHARE) * left)
    return max(first_epochs, left - others)


def _possible_parts(experiment: Experiment, config: BestConfig, wanted: set[str]) -> set[str]:
    """Return the wanted parts that the corpus has enough speech and text for."""
    is_default_network = config.hybrid == BestConfig().hybrid
    if "hybrid" in wanted and is_default_network and experiment.hours < _MIN_NETWORK_HOURS:
        log.info("There is too little speech for a hybrid network of the default size.")
        wanted = wanted - {"hybrid"}
    if "letters" in wanted and experiment.corpus.sentences is None:
        log.info("There is no text for a model of letters, as the corpus brings an ARPA model.")
        wanted = wanted - {"letters"}
    return wanted


def _prepare_network(
    experiment: Experiment,
    encoder_plan: EncoderPlan,
    start: AcousticModel,
    budget: Budget,
    encoders: Sequence[Encoder],
) -> PlannedNetwork:
    """Build the network and time an epoch of it."""
    best = encoder_plan.config
    config = best.hybrid_settings()
    copies = _SPEED_COPIES_WITH_ENCODER if best.has_encoder else _SPEED_COPIES
    needed = budget.cost([copies]) + _EXTRACTIONS_FOR_COPIES * encoder_plan.seconds
    if config.speeds is None and budget.left < needed:
        config = replace(config, speeds=[])
    config = hybrid.with_defaults(experiment, config)
    perturbed = experiment.at_speeds(config.speeds or [])
    (untrained,) = hybrid.untrained_models(experiment, perturbed, config, start, encoders).values()
    seconds = seconds_per_epoch(perturbed, untrained, config.loss, config.masks, config.descent)
    return PlannedNetwork(perturbed, config, untrained, seconds)
