"""What the papers' combinations add to the best network of ``method=hybrid``."""

from collections.abc import Sequence

from combo.experiment.experiment import Experiment
from combo.experiment.fusing import UNEQUAL_SHARES, evaluate_word_graphs
from combo.experiment.hybrid import best_paths, first_pass
from combo.fusion.fusions import FUSIONS
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel
from combo.system.one_search import in_one_search
from combo.training.hybrid.biphones import train_biphone_gaussians

_GAUSSIAN_SHARES = (0.05, 0.1, 0.2)
_FUSIONS = ("consensus", "frame_wer")


def combine(
    experiment: Experiment,
    perturbed: Experiment,
    ways: Sequence[str],
    networks: Sequence[str],
    start: str,
) -> None:
    """The partner in lattices is the second best network if there is one, or else ``start``."""
    evaluator = experiment.evaluator
    best, *others = sorted(networks, key=evaluator.scoreboard.dev_errors)
    pair, before = [best, (others or [start])[0]], set(evaluator.systems)
    if "streams" in ways:
        network = evaluator.models[best]
        experiment.evaluate("streams_gaussians", with_gaussians(experiment, perturbed, network))
    if "streams" in ways and others:
        models = [evaluator.models[name] for name in (best, *others)]
        experiment.evaluate(
            "streams_networks", in_one_search(models, [1 / len(models)] * len(models))
        )
    if "union" in ways:
        evaluate_word_graphs(evaluator.in_two_passes(), "union", pair, pair, UNEQUAL_SHARES)
    if "fusion" in ways:
        experiment.fuse("fusion", pair, [way for n in _FUSIONS for way in FUSIONS[n].candidates()])
    combined = [name for name in evaluator.systems if name not in before]
    experiment.headline("hybrid_combined", best, combined)


def with_gaussians(
    experiment: Experiment, perturbed: Experiment, network: AcousticModel
) -> AcousticModel:
    """``network`` and Gaussians on its tree, which get the share that is best on dev."""
    source = network.ml_model()
    aligned = best_paths(perturbed, source)
    mixtures = perturbed.train(
        "hybrid-gaussians",
        train_biphone_gaussians,
        source,
        aligned,
        network.subsampling,
        network.tree,
    )
    known = [each for each in network.front_end.extractors if isinstance(each, FirstPass)]
    adapted = known or [first_pass(experiment, source, passes=1)]
    gaussians = network.replace(
        front_end=source.front_end.reading(*adapted),
        emissions=mixtures,
        score_scale=source.score_scale,
    )
    models = [in_one_search([network, gaussians], [1 - s, s]) for s in _GAUSSIAN_SHARES]
    settings = [{"share": share} for share in _GAUSSIAN_SHARES]
    return experiment.evaluator.choose_by_search("streams_gaussians", models, settings)
