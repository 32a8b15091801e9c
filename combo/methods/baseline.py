"""The maximum-likelihood systems from which every other method starts.

They are those of a Kaldi recipe: ``mono``, ``triphone`` (tri1), ``lda`` (tri2b, LDA and MLLT) and
``sat`` (tri3b), each trained from the alignments of the one before. Other methods take one of them
from :func:`starting_model`, or train the same recipe on other features with :func:`on_features`.
"""

import logging

from combo.common.errors import require
from combo.common.storable import is_storable
from combo.common.storage import fingerprint
from combo.common.targets import build_target
from combo.config.methods import BASELINE_SYSTEMS, BaselineConfig, FeaturesConfig, StagesConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.cache import Task
from combo.experiment.decoding import Effort
from combo.experiment.experiment import Experiment
from combo.experiment.networks import probed_encoder
from combo.features.extractor import Extractor
from combo.features.front_end import FrontEnd
from combo.features.gammatone import Gammatone
from combo.features.plp import Lpcc, Plp, Voicing
from combo.methods.letters import try_letters, wants_letters
from combo.system.model import AcousticModel
from combo.training.gmm_stages import (
    adapt_by_map,
    train_lda_mllt,
    train_monophones,
    train_sat,
    train_triphones,
)

log = logging.getLogger(__name__)


def run(experiment: Experiment, config: BaselineConfig) -> None:
    """Train each system from the alignments of the one before, or adapt the ``init`` system."""
    initial, ends_with_letters = experiment.initial, wants_letters(experiment, config)
    if initial is None:
        names = sorted(set(config.systems), key=BASELINE_SYSTEMS.index)
        models = {name: starting_model(experiment, config, name)[1] for name in names}
        efforts: dict[str, Effort] = {}
        for name in names:
            is_only_a_step = name in ("mono", "triphone") and name != names[-1]
            efforts[name] = "quick" if is_only_a_step else "rough"
        experiment.evaluate_series(models, efforts)
    elif isinstance(initial.emissions, GaussianMixtures):
        _, adapted = starting_model(experiment, config, "map")
        experiment.evaluate_series({"init": initial, "map": adapted})
    else:
        log.warning("MAP adapts one set of Gaussians, so the init system is only tuned and scored.")
        experiment.evaluate("init", initial)
    if ends_with_letters:
        try_letters(experiment, config.letters, list(experiment.models))
    first, *later = experiment.models
    if later:
        experiment.headline("baseline", first, later)


def starting_model(
    experiment: Experiment, config: StagesConfig, name: str
) -> tuple[str, AcousticModel]:
    """Train one of the baseline's models, and return the name to evaluate it under, and the model.

    With ``init``, the model is that checkpoint's, adapted to this corpus by MAP, and is named
    ``map``.

    Args:
        name: ``mono``, ``triphone``, ``lda`` or ``sat``.
    """
    if experiment.initial is not None:
        return "map", experiment.train("map", adapt_by_map, experiment.initial, config.map)
    recipes = {"mono": mono, "triphone": triphone, "lda": lda, "sat": sat}
    return name, recipes[name](experiment, config)


def mono(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    """Train monophones from a flat start."""
    return experiment.train("mono", train_monophones, config.mono, experiment.config.hmm)


def triphone(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    """Train tied triphones on the cepstra and their deltas."""
    previous, tree = mono(experiment, config), experiment.config.tree
    return experiment.train("triphone", train_triphones, previous, config.triphone, tree)


def lda(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    """Train triphones on spliced frames, with an LDA and semi-tied covariances."""
    previous, tree = triphone(experiment, config), experiment.config.tree
    return experiment.train("lda", train_lda_mllt, previous, config.lda, tree)


def sat(experiment: Experiment, config: StagesConfig) -> AcousticModel:
    """Train triphones on frames that fMLLR has adapted to each speaker."""
    previous, tree = lda(experiment, config), experiment.config.tree
    return experiment.train("sat", train_sat, previous, config.sat, tree)


def front_end(experiment: Experiment, config: FeaturesConfig, *names: str) -> FrontEnd:
    """Return the named features side by side, with the frames and normalisation of the MFCC."""
    base = experiment.front_end
    features = [_extractor(experiment, config, name) for name in names]
    # A dataset holds only one feature of each name.
    (base_feature,) = base.extractors
    name = base_feature.name
    namesakes = [feature for feature in features if feature.name == name]
    require(
        all(fingerprint(feature) == fingerprint(base_feature) for feature in namesakes),
        f"With baseline_feature={name}, method.{name} must match features.mfcc.",
    )
    return base.reading(*features)


def on_features(
    experiment: Experiment,
    config: FeaturesConfig,
    features: FrontEnd,
    name: str,
    score_scale: float = 1.0,
) -> AcousticModel:
    """Train the ``lda`` or ``sat`` model of any features, with a tree of its own.

    It starts from the alignments of the baseline's triphones, or of the ``init`` system.

    Args:
        name: What the stages are named after.
        score_scale: A factor for the model's log-likelihoods, beside any that the features have.
    """
    _, previous = starting_model(experiment, config, "triphone")
    score_scale *= min(getattr(feature, "score_scale", 1.0) for feature in features.extractors)
    previous = previous.rescaled(score_scale)  # The new model inherits the scale.
    # The model of the baseline's own feature is the baseline's, and shares its stages.
    is_baseline = fingerprint(features) == fingerprint(experiment.front_end)
    model = experiment.train(
        Task.training("lda", of=name),
        train_lda_mllt,
        previous,
        config.lda,
        experiment.config.tree,
        features=None if is_baseline else features,
    )
    return with_sat(experiment, config, model, name)


def with_sat(
    experiment: Experiment, config: FeaturesConfig, model: AcousticModel, name: str
) -> AcousticModel:
    """Return ``model`` after speaker-adaptive training, if ``method.start`` asks for that."""
    if config.start != "sat":
        return model
    task = Task.training("sat", of=name)
    return experiment.train(task, train_sat, model, config.sat, experiment.config.tree)


def _extractor(experiment: Experiment, config: FeaturesConfig, name: str) -> Extractor:
    """Return one of combo's features, a pretrained encoder, or a user's own extractor."""
    base = experiment.front_end
    framing, sample_rate = base.config.mfcc, base.sample_rate
    builtin = {
        "mfcc": lambda: base.mfcc,
        "plp": lambda: Plp(config.plp, framing, sample_rate),
        "lpcc": lambda: Lpcc(config.lpcc, framing, sample_rate),
        "gammatone": lambda: Gammatone(config.gammatone, framing, sample_rate),
        "voicing": lambda: Voicing(framing, sample_rate),
    }
    if name in builtin:
        return builtin[name]()
    if (encoder := config.encoder_named(name)) is not None:
        return probed_encoder(
            experiment, name, encoder, lambda: starting_model(experiment, config, "triphone")[1]
        )
    key = f"method.extractors.{name}"
    extractor = build_target(key, config.extractors[name], framing=framing, sample_rate=sample_rate)
    is_extractor = isinstance(extractor, Extractor) and is_storable(extractor)
    require(
        is_extractor and getattr(extractor, "name", "") == name,
        f"{key} must be a storable Extractor whose name is {name}.",
    )
    return extractor
