"""Several features as streams of one model, on one tree and in one search.

It follows Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple acoustic features for
improved automatic speech recognition". The first feature is the primary one, whose tree and
alignments the models of the others share. The streams are compared with ROVER, which needs a
search for each feature.
"""

from dataclasses import replace

from combo.common.errors import require
from combo.config.paper_methods import FeatureBootstrapConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.features.front_end import FrontEnd
from combo.features.mfcc import WideMfcc
from combo.fusion.fusions import Rover
from combo.methods import baseline
from combo.methods.discriminative import train_discriminatively
from combo.papers.feature_bootstrap import combine_streams, train_stream, train_stream_weights
from combo.system.model import AcousticModel
from combo.training.gmm_stages import with_mllr


def run(experiment: Experiment, config: FeatureBootstrapConfig) -> None:
    """Model each feature on one shared tree, and decode all of them in one pass."""
    features = {name: baseline.front_end(experiment, config, name) for name in config.features}
    first, *others = features
    primary = _primary_model(experiment, config, features[first])
    aligned = experiment.align("primary", primary)
    config = replace(config, lda=replace(config.lda, splice=config.splice))
    if "wide" in config.rivals:
        features[f"wide_{first}"] = _widened(features[first], [features[name] for name in others])
        others.append(f"wide_{first}")

    def finished(name: str, model: AcousticModel, lender: AcousticModel) -> AcousticModel:
        """Return a model after any discriminative training, on the competitors of ``lender``."""
        if config.criterion == "none":
            return model
        prefix = f"{name}-"
        return train_discriminatively(experiment, config, model, config.criterion, lender, prefix)

    # Table 1: each feature on the primary's tree, and on a tree of its own.
    singles = {f"shared_{first}": finished(f"shared_{first}", primary, primary)}
    for feature in others:
        name = f"shared_{feature}"
        model = experiment.train(
            Task.training("stream", of=name),
            train_stream,
            primary,
            aligned,
            features[feature],
            config.lda,
            config.retraining,
        )
        singles[name] = finished(name, model, primary)
    if "independent" in config.rivals:
        for feature in others:
            name = f"independent_{feature}"
            model = baseline.on_features(experiment, config, features[feature], feature)
            singles[name] = finished(name, model, model)
    if config.mllr_classes:
        singles = {name: with_mllr(model, config.mllr_classes) for name, model in singles.items()}
    for name, model in singles.items():
        experiment.evaluate(name, model)

    # Table 2: ROVER over a decode of each feature, against the streams in one decode.
    streams = [f"shared_{feature}" for feature in dict.fromkeys(config.features)]
    if "rover" in config.rivals:
        experiment.fuse("rover", experiment.ranked(streams), [Rover()])
        experiment.fuse("rover_confidence", experiment.ranked(streams), Rover.candidates())
    equal = combine_streams([singles[name] for name in streams])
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
        for power, model in zip(config.powers, weighted, strict=True):
            combined[f"streams_p{power:g}"] = model
    for name, model in combined.items():
        experiment.evaluate(name, model)
    experiment.headline("feature_bootstrap", experiment.best(list(singles)), list(combined))


def _primary_model(
    experiment: Experiment, config: FeatureBootstrapConfig, features: FrontEnd
) -> AcousticModel:
    """Return the model whose tree and alignments all streams share: a new one, or ``init``'s."""
    name = config.features[0]
    if experiment.initial is None:
        return baseline.on_features(experiment, config, features, name)
    require(
        _feature_names(experiment.initial.front_end) == [name],
        f"init must be a system of {name} alone, the first of method.features.",
    )
    return baseline.starting_model(experiment, config, "map")[1].in_feature_space()


def _widened(primary: FrontEnd, others: list[FrontEnd]) -> FrontEnd:
    """Return the primary's feature for a competitor that has every advantage of the added streams.

    MFCC get as many cepstra as those have, so that more cepstra cannot pass for a gain.
    """
    mfcc = primary.config.mfcc
    cepstra = min(max(other.dimension for other in others), mfcc.mel_bins)
    if _feature_names(primary) != ["mfcc"] or cepstra <= mfcc.cepstra:
        return primary
    return primary.reading(WideMfcc(replace(mfcc, cepstra=cepstra), primary.sample_rate))


def _feature_names(front_end: FrontEnd) -> list[str]:
    return [extractor.name for extractor in front_end.extractors]
