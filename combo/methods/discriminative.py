"""Discriminative training of one maximum-likelihood system, and MLLR on another."""

from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.methods.config import DiscriminativeConfig
from combo.system.aligner import Aligner
from combo.system.model import AcousticModel
from combo.training.adaptation import with_mllr
from combo.training.criteria import Criterion, LatticeFreeMmi, Mmi, Mpe
from combo.training.feature_space import train_offsets
from combo.training.sequence import train_gaussians
from combo.training.supervision import GraphMaker, LatticeMaker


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
    experiment: Experiment, config: DiscriminativeConfig, start: AcousticModel, name: str
) -> AcousticModel:
    """The system ``name``: a criterion, or a feature-space one and a model-space one."""
    trainer, weak_lm, choose = (
        experiment.trainer,
        experiment.evaluator.weak_lm,
        experiment.evaluator.choose,
    )
    aligner = Aligner(
        start.guiding(), trainer.vocabulary, trainer.engine, trainer.config.pruning(best_path=True)
    )
    criterion: Criterion
    if name == "lf_mmi":
        maker, pruning = GraphMaker(aligner, weak_lm), config.phone_graph
        criterion = LatticeFreeMmi(
            maker.denominator(), start.hmm, start.tree, pruning, config.boost
        )
        data = experiment.supervise("phone-graphs", maker)
    else:
        boost = config.boost if name.endswith("bmmi") else 0.0
        criterion = (
            Mpe(config.acoustic_scale)
            if name.endswith("mpe")
            else Mmi(config.acoustic_scale, boost)
        )
        data = experiment.supervise(
            "denominator-lattices", LatticeMaker(aligner, weak_lm, config.lattices)
        )

    model = start
    if name.startswith("f"):
        first = name.partition("_")[0]
        steps = experiment.train(first, train_offsets, model, data, criterion, config.offsets)
        model = choose(first, start, [model, *steps])
    settings = config.mpe if name.endswith("mpe") else config.mmi
    steps = experiment.train(name, train_gaussians, model, data, criterion, settings)
    return choose(name, start, [model, *steps])
