"""Plahl, Schlüter and Ney, "Improved acoustic feature combination for LVCSR by neural networks"."""

from dataclasses import replace

from combo.config.paper_methods import NetworkFeaturesConfig, TandemConfig
from combo.experiment.experiment import Experiment
from combo.experiment.networks import train_frame_classifier
from combo.features.front_end import FrontEnd
from combo.fusion.fusions import FUSIONS
from combo.methods import baseline
from combo.papers.feature_bootstrap import combine_streams, train_stream
from combo.papers.tandem import (
    frame_targets,
    join_features,
    principal_components,
    train_on_features,
    with_derivatives,
)
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel
from combo.training.projections import standardised
from combo.training.stages import with_mllr
from combo.training.trainer import align_training_data


def run(experiment: Experiment, config: TandemConfig) -> None:
    """Combine features by one LDA and by a network, and combine their systems' lattices."""

    def evaluate(name: str, model: AcousticModel) -> str:
        classes = config.mllr_classes
        experiment.evaluate(name, with_mllr(model, classes) if classes else model)
        return name

    # Table 2: each feature alone, and groups of them through one LDA.
    fused = [feature for group in config.by_lattices for feature in group.split("+")]
    singles = {
        feature: by_lda(experiment, config, feature, config.lda.dimension)
        for feature in dict.fromkeys(["mfcc", *config.singles, *fused])
    }
    baselines = [evaluate(f"single_{feature}", model) for feature, model in singles.items()]
    for group in config.by_lda:
        dimension = config.joint_dimension or config.lda.dimension
        evaluate(f"lda_{group}", by_lda(experiment, config, group, dimension))

    # Table 3: a network over each group, beside the MFCC.
    results = [
        evaluate(f"tandem_{group}", by_network(experiment, config, singles["mfcc"], group))
        for group in config.by_network
    ]

    # Table 4: the combination of whole systems.
    for group in config.by_lattices:
        members = [f"single_{feature}" for feature in group.split("+")]
        for fusion in config.fusions:
            experiment.fuse(f"{fusion}_{group}", members, FUSIONS[fusion].candidates())
    experiment.headline("tandem", experiment.best(baselines), results)


def by_lda(
    experiment: Experiment, config: TandemConfig, group: str, dimension: int
) -> AcousticModel:
    names = group.split("+") + ["voicing"] * config.voicing
    features = baseline.front_end(experiment, config, *names)
    if len(names) > 1:  # one stream's small values must not be taken for collinearity
        features = experiment.train(f"{group}-scale", standardised, features)
    if "+" in group and (share := config.joint_variance) < 1:
        features = experiment.train(f"{group}-components", principal_components, features, share)
    resized = replace(config, lda=replace(config.lda, dimension=dimension))
    scale = min(config.lda.dimension / dimension, 1.0)
    return baseline.on_features(experiment, resized, features, group, scale)


def by_network(
    experiment: Experiment, config: NetworkFeaturesConfig, mfcc: AcousticModel, group: str
) -> AcousticModel:
    """A system on the LDA features of ``mfcc``, and a network that learns its alignment."""
    name, settings = f"tandem_{group}", config.network
    aligned = experiment.train("mfcc-alignment", align_training_data, mfcc, best_path=True)
    targets = experiment.train(
        "targets", frame_targets, mfcc, aligned, settings.targets, settings.cross_share
    )
    if config.adapted_inputs and config.start == "sat":
        lda, inputs = adapted_streams(experiment, config, mfcc, group.split("+"))
    else:
        features = [baseline.front_end(experiment, config, each) for each in group.split("+")]
        lda, inputs = mfcc.front_end, FrontEnd.beside(list(map(with_derivatives, features)))
    inputs = experiment.train(f"{name}-scale", standardised, inputs)
    network = train_frame_classifier(experiment, name, inputs, targets, settings)
    network = network.cut_at_bottleneck() if settings.bottleneck else network
    joined = experiment.train(f"{name}-pca", join_features, lda, inputs, network, config.pca)
    model = experiment.train(
        f"{name}-stc",
        train_on_features,
        previous=mfcc.rescaled(config.score_scale),
        aligned=aligned,
        features=joined,
        config=config.lda,
        tree=experiment.config.tree,
    )
    return baseline.adapted(experiment, config, model, name)


def streams_of(
    experiment: Experiment, config: NetworkFeaturesConfig, mfcc: AcousticModel, names: list[str]
) -> list[AcousticModel]:
    """``mfcc``, and a model on its tree for each other feature."""
    aligned = experiment.train("mfcc-alignment", align_training_data, mfcc, best_path=True)
    streams = [mfcc]
    for name in names:
        if name != "mfcc":
            features = baseline.front_end(experiment, config, name)
            stream = experiment.train(
                f"{name}-stream",
                train_stream,
                mfcc,
                aligned,
                features,
                config.lda,
                config.retraining,
            )
            streams.append(stream)
    return streams


def adapted_streams(
    experiment: Experiment, config: NetworkFeaturesConfig, mfcc: AcousticModel, names: list[str]
) -> tuple[FrontEnd, FrontEnd]:
    """The MFCC, and the named features, each after its LDA and fMLLR. One search serves all."""
    model = combine_streams(streams_of(experiment, config, mfcc, names))
    system = experiment.evaluator.tuner.untuned("single_mfcc", model)
    adapted = mfcc.front_end.reading(FirstPass(system))
    first = 0 if "mfcc" in names else mfcc.dimension
    inputs = FrontEnd.beside([adapted.columns(first, model.dimension)])
    return adapted.columns(0, mfcc.dimension), inputs
