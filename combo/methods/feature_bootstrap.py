"""Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple acoustic features for
improved automatic speech recognition"."""

from dataclasses import replace

from combo.common.errors import require
from combo.config.paper_methods import FeatureBootstrapConfig
from combo.experiment.experiment import Experiment
from combo.features.front_end import FrontEnd
from combo.features.mfcc import WideMfcc
from combo.fusion.fusions import Rover
from combo.methods import baseline
from combo.methods.discriminative import discriminative
from combo.papers.feature_bootstrap import combine_streams, train_stream, train_stream_weights
from combo.system.model import AcousticModel
from combo.training.trainer import align_training_data


def run(experiment: Experiment, config: FeatureBootstrapConfig) -> None:
    """Model each feature on one shared tree, and decode all of them in one pass."""
    features = {name: baseline.front_end(experiment, config, name) for name in config.features}
    first, *others = features
    primary = primary_model(experiment, config, features[first])
    aligned = experiment.train("primary-alignment", align_training_data, primary)
    config = replace(config, lda=replace(config.lda, splice=config.splice))
    if "wide" in config.rivals:
        features[f"wide_{first}"] = widened(features[first], [features[name] for name in others])
        others.append(f"wide_{first}")

    # Table 1: each feature on the primary's tree, and on its own.
    singles = {f"shared_{first}": finish(experiment, config, f"shared_{first}", primary, primary)}
    for feature in others:
        name = f"shared_{feature}"
        model = experiment.train(
            f"{name}-stream",
            train_stream,
            primary,
            aligned,
            features[feature],
            config.lda,
            config.retraining,
        )
        singles[name] = finish(experiment, config, name, model, primary)
    streams = {f"shared_{feature}": singles[f"shared_{feature}"] for feature in config.features}
    for feature in others if "independent" in config.rivals else []:
        name = f"independent_{feature}"
        model = baseline.on_features(experiment, config, features[feature], feature)
        singles[name] = finish(experiment, config, name, model, model)
    for name, model in singles.items():
        experiment.evaluate(name, model)

    # Table 2: ROVER over three decodes, against the streams in one.
    if "rover" in config.rivals:
        experiment.fuse("rover", list(streams), [Rover()])
        experiment.fuse("rover_confidence", list(streams), Rover.candidates())
    equal = combine_streams(list(streams.values()))
    combined = {"streams_equal": equal}
    if config.powers:
        weighted = experiment.train(
            "stream_weights",
            train_stream_weights,
            equal,
            aligned,
            constraints=config.constraints(),
            iterations=config.weight_iterations,
        )
        combined |= {f"streams_p{p:g}": m for p, m in zip(config.powers, weighted, strict=True)}
    for name, model in combined.items():
        experiment.evaluate(name, model)
    experiment.headline("feature_bootstrap", experiment.best(list(singles)), list(combined))


def primary_model(
    experiment: Experiment, config: FeatureBootstrapConfig, features: FrontEnd
) -> AcousticModel:
    """The model whose tree and posteriors all streams share: a new one, or that of ``init``."""
    name = config.features[0]
    if experiment.initial is None:
        return baseline.on_features(experiment, config, features, name)
    require(
        [extractor.name for extractor in experiment.initial.front_end.extractors] == [name],
        f"init must be a system of {name} alone, the first of method.features.",
    )
    return baseline.starting_model(experiment, config, "map")[1].in_feature_space()


def widened(primary: FrontEnd, others: list[FrontEnd]) -> FrontEnd:
    """The primary's feature for a rival that has every advantage of the added streams.

    MFCC get as many cepstra as those have, so that more cepstra cannot pass for a gain.
    """
    mfcc = primary.config.mfcc
    cepstra = min(max(each.dimension for each in others), mfcc.mel_bins)
    if [each.name for each in primary.extractors] != ["mfcc"] or cepstra <= mfcc.cepstra:
        return primary
    return primary.reading(WideMfcc(replace(mfcc, cepstra=cepstra), primary.sample_rate))


def finish(
    experiment: Experiment,
    config: FeatureBootstrapConfig,
    name: str,
    model: AcousticModel,
    primary: AcousticModel,
) -> AcousticModel:
    """``model`` after any discriminative training, against the competitors of ``primary``."""
    if config.criterion == "none":
        return model
    return discriminative(experiment, config, model, config.criterion, primary, f"{name}-")
