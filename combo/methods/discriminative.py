"""Discriminative training of one maximum-likelihood system, and MLLR on another."""

from combo.config.methods import CriteriaConfig, DiscriminativeConfig
from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.system.model import AcousticModel
from combo.training.discriminative import SupervisedData, train_gaussians, train_offsets
from combo.training.mmi_mpe_losses import Criterion, LatticeFreeMmi, Mmi, Mpe
from combo.training.stages import with_mllr
from combo.training.supervision import GraphMaker, LatticeMaker

_STEPS = {
    "mmi": (None, "mmi"),
    "bmmi": (None, "bmmi"),
    "mpe": (None, "mpe"),
    "lf_mmi": (None, "lf_mmi"),
    "fmmi_bmmi": ("fmmi", "bmmi"),
    "fmpe_mpe": ("fmpe", "mpe"),
}


def run(experiment: Experiment, config: DiscriminativeConfig) -> None:
    """Train one starting model by each criterion, and keep the iteration that is best on dev."""
    if names := [name for name in config.systems if name != "mllr"]:
        start_name, start = baseline.starting_model(experiment, config, config.start)
        experiment.evaluate(start_name, start)
        for name in names:
            experiment.evaluate(name, discriminative(experiment, config, start, name))
        experiment.headline("discriminative", start_name, names)
    if "mllr" in config.systems:
        start_name, start = baseline.starting_model(experiment, config, config.mllr_start)
        experiment.evaluate(start_name, start)
        experiment.evaluate("mllr", with_mllr(start, config.mllr_classes))
        if not names:
            experiment.headline("discriminative", start_name, ["mllr"])


def discriminative(
    experiment: Experiment,
    config: CriteriaConfig,
    start: AcousticModel,
    name: str,
    primary: AcousticModel | None = None,
    prefix: str = "",
) -> AcousticModel:
    """The system ``name``. One such as ``fmpe_mpe`` trains its features, and then its Gaussians.

    A ``primary`` model on the same tree lends its competitors. ``prefix`` goes before the names
    of the stages.
    """
    experiment.choose_units(primary or start)  # in which dev will choose the iteration
    feature_space, model_space = _STEPS[name]
    criterion, data = criterion_and_data(experiment, config, primary or start, model_space)
    if primary is not None and primary is not start:
        data = experiment.share(data, start)
    model, name = start, prefix + name
    if feature_space:
        steps = experiment.train(
            prefix + feature_space, train_offsets, model, data, criterion, config.offsets
        )
        model = experiment.evaluator.choose(prefix + feature_space, start, [model, *steps])
    settings = config.mpe if model_space == "mpe" else config.mmi
    steps = experiment.train(name, train_gaussians, model, data, criterion, settings)
    return experiment.evaluator.choose(name, start, [model, *steps])


def criterion_and_data(
    experiment: Experiment, config: CriteriaConfig, start: AcousticModel, name: str
) -> tuple[Criterion, SupervisedData]:
    """A criterion, and the training data with the competitors that it needs."""
    aligner = experiment.trainer.aligner(start.ml_model(), best_path=True)
    weak_lm = experiment.evaluator.weak_lm
    if name == "lf_mmi":
        maker = GraphMaker(aligner, weak_lm)
        free = LatticeFreeMmi(maker.denominator(), start.tree, config.phone_graph, config.boost)
        return free, experiment.supervise("phone-graphs", maker)
    criteria: dict[str, Criterion] = {
        "mmi": Mmi(config.acoustic_scale),
        "bmmi": Mmi(config.acoustic_scale, config.boost),
        "mpe": Mpe(config.acoustic_scale),
    }
    lattices = LatticeMaker(aligner, weak_lm, config.lattices, config.competitors == "phones")
    return criteria[name], experiment.supervise("denominator-lattices", lattices)
