"""Features that a network combines, as the input of a Gaussian system: the tandem approach.

It follows Plahl, Schlüter and Ney, "Improved acoustic feature combination for LVCSR by neural
networks". The network is compared with two other ways to combine the same features: one LDA over
all of them, and a fusion of their systems' lattices. A group of features is written ``mfcc+plp``.
"""

from dataclasses import replace

from combo.config.paper_methods import NetworkFeaturesConfig, TandemConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.networks import train_frame_classifier
from combo.features.front_end import FrontEnd
from combo.fusion.fusions import FUSIONS
from combo.methods import baseline
from combo.papers.feature_bootstrap import combine_streams, train_stream
from combo.papers.tandem import (
    join_features,
    principal_components,
    train_on_features,
    with_derivatives,
)
from combo.papers.tandem_training import frame_targets
from combo.system.model import AcousticModel
from combo.training.gmm_stages import with_mllr
from combo.training.lda_mllt import standardised


def run(experiment: Experiment, config: TandemConfig) -> None:
    """Combine features by one LDA and by a network, and combine their systems' lattices."""

    def evaluate(name: str, model: AcousticModel) -> None:
        classes = config.mllr_classes
        experiment.evaluate(name, with_mllr(model, classes) if classes else model)

    # Table 2: each feature alone, and groups of them through one LDA.
    to_fuse = [feature for group in config.by_lattices for feature in group.split("+")]
    singles = {
        f"single_{feature}": by_lda(experiment, config, feature, config.lda.dimension)
        for feature in dict.fromkeys(["mfcc", *config.singles, *to_fuse])
    }
    for name, model in singles.items():
        evaluate(name, model)
    for group in config.by_lda:
        dimension = config.joint_dimension or config.lda.dimension
        evaluate(f"lda_{group}", by_lda(experiment, config, group, dimension))

    # Table 3: a network over each group, beside the MFCC.
    for group in config.by_network:
        evaluate(f"tandem_{group}", by_network(experiment, config, singles["single_mfcc"], group))

    # Table 4: the combination of whole systems.
    for group in config.by_lattices:
        members = experiment.ranked(f"single_{feature}" for feature in group.split("+"))
        for fusion in config.fusions:
            experiment.fuse(f"{fusion}_{group}", members, FUSIONS[fusion].candidates())

    tandems = [f"tandem_{group}" for group in config.by_network]
    experiment.headline("tandem", experiment.best(list(singles)), tandems)


def by_lda(
    experiment: Experiment, config: TandemConfig, group: str, dimension: int
) -> AcousticModel:
    """Train a model on a group of features, which one LDA reduces to ``dimension`` values."""
    names = group.split("+")
    is_joint = len(names) > 1
    if config.voicing:
        names.append("voicing")
    features = baseline.front_end(experiment, config, *names)
    if len(names) > 1:  # One feature's small values must not be taken for collinearity.
        features = experiment.train(Task(f"{group}-scale"), standardised, features)
    if is_joint and config.joint_variance < 1:
        task = Task(f"{group}-components")
        features = experiment.train(task, principal_components, features, config.joint_variance)
    resized = replace(config, lda=replace(config.lda, dimension=dimension))
    # Log-likelihoods grow with the dimension, so a wider model's are scaled to the usual size.
    score_scale = min(config.lda.dimension / dimension, 1.0)
    return baseline.on_features(experiment, resized, features, group, score_scale)


def by_network(
    experiment: Experiment, config: NetworkFeaturesConfig, mfcc: AcousticModel, group: str
) -> AcousticModel:
    """Train a tandem model, on the LDA features of ``mfcc`` beside the output of a network.

    The network reads the features of ``group``, and learns the alignments of ``mfcc``.
    """
    name, names, settings = f"tandem_{group}", group.split("+"), config.network
    aligned = experiment.align("mfcc", mfcc, best_path=True)
    targets = experiment.train(
        Task("targets"), frame_targets, mfcc, aligned, settings.targets, settings.cross_share
    )
    if config.adapted_inputs and config.start == "sat":
        lda, inputs = _adapted_features(experiment, config, mfcc, names)
    else:
        features = [baseline.front_end(experiment, config, feature) for feature in names]
        lda, inputs = mfcc.front_end, FrontEnd.beside(list(map(with_derivatives, features)))
    inputs = experiment.train(Task(f"{name}-scale"), standardised, inputs)
    network = train_frame_classifier(experiment, name, inputs, targets, settings)
    if settings.bottleneck:
        network = network.cut_at_bottleneck()
    joined = experiment.train(Task(f"{name}-pca"), join_features, lda, inputs, network, config.pca)
    model = experiment.train(
        Task.training("stc", of=name),
        train_on_features,
        previous=mfcc.rescaled(config.score_scale),
        aligned=aligned,
        features=joined,
        config=config.lda,
        tree=experiment.config.tree,
    )
    return baseline.with_sat(experiment, config, model, name)


def streams_of(
    experiment: Experiment, config: NetworkFeaturesConfig, mfcc: AcousticModel, names: list[str]
) -> list[AcousticModel]:
    """Return ``mfcc``, and a model on its tree for each other one of the named features."""
    aligned = experiment.align("mfcc", mfcc, best_path=True)
    streams = [mfcc]
    for name in names:
        if name != "mfcc":
            stream = experiment.train(
                Task.training("stream", of=name),
                train_stream,
                mfcc,
                aligned,
                baseline.front_end(experiment, config, name),
                config.lda,
                config.retraining,
            )
            streams.append(stream)
    return streams


def _adapted_features(
    experiment: Experiment, config: NetworkFeaturesConfig, mfcc: AcousticModel, names: list[str]
) -> tuple[FrontEnd, FrontEnd]:
    """Return the MFCC, and the named features, each after its LDA and fMLLR.

    They are the streams of one model, so one first pass adapts them all.
    """
    model = combine_streams(streams_of(experiment, config, mfcc, names))
    adapted = mfcc.front_end.reading(experiment.first_pass("single_mfcc", model))
    first_column = 0 if "mfcc" in names else mfcc.dimension
    inputs = FrontEnd.beside([adapted.columns(first_column, model.dimension)])
    return adapted.columns(0, mfcc.dimension), inputs
