"""The maximum-likelihood systems from which every other method starts."""

import logging

from combo.common.errors import require
from combo.common.storage import fingerprint, is_storable
from combo.common.targets import build
from combo.config.methods import BASELINE_SYSTEMS, BaselineConfig, FeaturesConfig, StagesConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.experiment import Experiment
from combo.experiment.networks import probed_encoder
from combo.features.extractor import Extractor
from combo.features.front_end import FrontEnd
from combo.features.gammatone import Gammatone
from combo.features.plp import Lpcc, Plp, Voicing
from combo.system.model import AcousticModel
from combo.training.stages import (
    adapt_by_map,
    train_lda,
    train_monophones,
    train_sat,
    train_triphones,
)

log = logging.getLogger(__name__)


def run(experiment: Experiment, config: BaselineConfig) -> None:
    """Train each system from the alignments of the one before, or adapt the ``init`` system."""
    if experiment.initial is None:
        names = sorted(set(config.systems), key=BASELINE_SYSTEMS.index)
        experiment.choose_units(starting_model(experiment, config, names[-1])[1])
        for name in names:
            model = starting_model(experiment, config, name)[1]
            if name in ("mono", "triphone") and name != names[-1]:  # only a step on the way
                experiment.evaluator.hurried(name, model).evaluate(name, model)
            else:
                experiment.evaluator.rough().evaluate(name, model)
    elif not isinstance(experiment.initial.emissions, GaussianMixtures):
        log.warning("MAP adapts one set of Gaussians, so the init system is only tuned and scored.")
        names = ["init"]
        experiment.evaluate("init", experiment.initial)
    else:
        names = ["init", "map"]
        _, by_map = starting_model(experiment, config, "map")
        experiment.choose_units(by_map)
        experiment.evaluate("init", experiment.initial)
        experiment.evaluate("map", by_map)
    if len(names) > 1:
        experiment.headline("baseline", names[0], names[1:])


def starting_model(
    experiment: Experiment, config: StagesConfig, name: str
) -> tuple[str, AcousticModel]:
    """The named model. With ``init``, it is that checkpoint's, adapted to this corpus by MAP."""
    if experiment.initial is not None:
        return "map", experiment.train("map", adapt_by_map, experiment.initial, config.map)
    stages = {"mono": mono, "triphone": triphone, "lda": lda, "sat": sat}
    return name, stages[name](experiment, config)


def front_end(experiment: Experiment, config: FeaturesConfig, *names: str) -> FrontEnd:
    """The named features side by side, with the frames and the normalisation of the MFCC."""
    base = experiment.front_end
    framing, rate = base.config.mfcc, base.sample_rate
    extractors = {
        "mfcc": lambda: base.mfcc,
        "plp": lambda: Plp(config.plp, framing, rate),
        "lpcc": lambda: Lpcc(config.lpcc, framing, rate),
        "gammatone": lambda: Gammatone(config.gammatone, framing, rate),
        "voicing": lambda: Voicing(framing, rate),
    }

    def aligner() -> AcousticModel:
        return starting_model(experiment, config, "triphone")[1]

    def outside(name: str) -> Extractor:
        if (settings := config.encoder_named(name)) is not None:
            return probed_encoder(experiment, name, settings, aligner)
        key = f"method.extractors.{name}"
        made = build(key, config.extractors[name], framing=framing, sample_rate=rate)
        require(
            isinstance(made, Extractor) and is_storable(made) and getattr(made, "name", "") == name,
            f"{key} must be a storable Extractor whose name is {name}.",
        )
        return made

    features = [extractors[name]() if name in extractors else outside(name) for name in names]
    (own,) = base.extractors
    require(  # a dataset holds one feature of each name
        all(fingerprint(each) == fingerprint(own) for each in features if each.name == own.name),
        f"With baseline_feature={own.name}, method.{own.name} must match features.mfcc.",
    )
    return base.reading(*features)


def on_features(
    experiment: Experiment,
    config: FeaturesConfig,
    features: FrontEnd,
    name: str,
    score_scale: float = 1.0,
) -> AcousticModel:
    """The ``lda`` or ``sat`` system of any features, with a tree of its own.

    It starts from the alignments of the baseline's triphones, or of the ``init`` system.
    """
    tree, (_, previous) = experiment.config.tree, starting_model(experiment, config, "triphone")
    score_scale *= min(getattr(each, "score_scale", 1.0) for each in features.extractors)
    previous = previous.rescaled(score_scale)  # which the new model inherits
    # The system of the plain feature is the baseline's, and shares its stages.
    is_plain = fingerprint(features) == fingerprint(experiment.front_end)
    model = experiment.train(
        f"{name}-lda",
        train_lda,
        previous,
        config.lda,
        tree,
        features=None if is_plain else features,
    )
    return adapted(experiment, config, model, name)


def adapted(
    experiment: Experiment, config: FeaturesConfig, model: AcousticModel, name: str
) -> AcousticModel:
    """``model`` after speaker-adaptive training, if the settings ask for that."""
    if config.start != "sat":
        return model
    return experiment.train(f"{name}-sat", train_sat, model, config.sat, experiment.config.tree)


def mono(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    return experiment.train("mono", train_monophones, config.mono, experiment.config.hmm)


def triphone(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    previous, tree = mono(experiment, config), experiment.config.tree
    return experiment.train("triphone", train_triphones, previous, config.triphone, tree)


def lda(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    previous, tree = triphone(experiment, config), experiment.config.tree
    return experiment.train("lda", train_lda, previous, config.lda, tree)


def sat(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    previous, tree = lda(experiment, config), experiment.config.tree
    return experiment.train("sat", train_sat, previous, config.sat, tree)
