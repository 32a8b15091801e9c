"""Discriminative training of a maximum-likelihood system, and MLLR for comparison.

The criteria are those of Kaldi's ``train_mmi.sh``, ``train_mpe.sh`` and ``train_mmi_fmmi.sh``, and
a lattice-free MMI. The other methods call :func:`train_discriminatively` on their own models.
"""

from combo.config.methods import CriteriaConfig, DiscriminativeConfig
from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.system.model import AcousticModel
from combo.training.ebw_fmpe import SupervisedData, train_ebw, train_fmpe
from combo.training.gmm_stages import with_mllr
from combo.training.mmi_mpe_losses import Criterion, LatticeFreeMmi, Mmi, Mpe
from combo.training.mmi_mpe_supervision import GraphMaker, LatticeMaker

# Each system has the name of its training in feature space, if any, and its criterion.
_RECIPES = {
    "mmi": (None, "mmi"),
    "bmmi": (None, "bmmi"),
    "mpe": (None, "mpe"),
    "lf_mmi": (None, "lf_mmi"),
    "fmmi_bmmi": ("fmmi", "bmmi"),
    "fmpe_mpe": ("fmpe", "mpe"),
}


def run(experiment: Experiment, config: DiscriminativeConfig) -> None:
    """Train one starting model by each criterion, and keep the iteration that is best on dev."""
    names = [name for name in config.systems if name != "mllr"]
    if names:
        start_name, start = baseline.starting_model(experiment, config, config.start)
        experiment.evaluate(start_name, start)
        for name in names:
            experiment.evaluate(name, train_discriminatively(experiment, config, start, name))
        experiment.headline("discriminative", start_name, names)
    if "mllr" in config.systems:
        start_name, start = baseline.starting_model(experiment, config, config.mllr_start)
        experiment.evaluate(start_name, start)
        experiment.evaluate("mllr", with_mllr(start, config.mllr_classes))
        if not names:
            experiment.headline("discriminative", start_name, ["mllr"])


def train_discriminatively(
    experiment: Experiment,
    config: CriteriaConfig,
    start: AcousticModel,
    name: str,
    primary: AcousticModel | None = None,
    prefix: str = "",
) -> AcousticModel:
    """Train ``start`` by a criterion, and return the iteration that is best on dev.

    Args:
        name: The system, such as ``bmmi``. One such as ``fmpe_mpe`` trains offsets to the features
            first, and then the Gaussians.
        primary: A model on the same tree, whose competitors serve in place of those of ``start``.
        prefix: It goes before the names of the stages.
    """
    feature_space, criterion_name = _RECIPES[name]
    criterion, data = criterion_and_data(experiment, config, primary or start, criterion_name)
    if primary is not None and primary is not start:
        data = experiment.share_supervision(data, start)
    model = start
    if feature_space:
        stage = prefix + feature_space
        iterations = experiment.train(stage, train_fmpe, model, data, criterion, config.offsets)
        model = experiment.choose_by_rescoring(stage, start, [model, *iterations])
    settings = config.mpe if criterion_name == "mpe" else config.mmi
    iterations = experiment.train(prefix + name, train_ebw, model, data, criterion, settings)
    return experiment.choose_by_rescoring(prefix + name, start, [model, *iterations])


def criterion_and_data(
    experiment: Experiment, config: CriteriaConfig, start: AcousticModel, name: str
) -> tuple[Criterion, SupervisedData]:
    """Return the criterion ``name``, and the training data with the competitors that it needs.

    Those are a graph of phones for ``lf_mmi``, and denominator lattices for the others.
    """
    aligner, weak_lm = experiment.aligner(start.ml_model()), experiment.weak_lm
    if name == "lf_mmi":
        graphs = GraphMaker(aligner, weak_lm)
        lf_mmi = LatticeFreeMmi(graphs.denominator(), start.tree, config.phone_graph, config.boost)
        return lf_mmi, experiment.supervise("phone-graphs", graphs)
    criteria: dict[str, Criterion] = {
        "mmi": Mmi(config.acoustic_scale),
        "bmmi": Mmi(config.acoustic_scale, config.boost),
        "mpe": Mpe(config.acoustic_scale),
    }
    lattices = LatticeMaker(aligner, weak_lm, config.lattices, config.competitors == "phones")
    return criteria[name], experiment.supervise("denominator-lattices", lattices)
