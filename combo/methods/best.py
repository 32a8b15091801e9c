"""The best recipe: the parts of all the methods, one on top of another.

It is a greedy selection. Each part is tried on the best system so far, and stays only if it gains
on dev. The best single system is then combined with a partner. ``best_encoders`` and ``best_plan``
decide beforehand which parts there is time for.
"""

from collections.abc import Callable

from combo.common.storage import fingerprint
from combo.config.best import BEST_PARTS, BestConfig
from combo.config.letters import LettersConfig
from combo.config.paper_methods import POSTERIOR_FLOOR, SCORE_SCALE
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.experiment.networks import cache_lower_layers
from combo.experiment.selection import GreedySelection
from combo.features.encoder import encoders_of
from combo.fusion.fusions import FUSIONS
from combo.methods import baseline
from combo.methods.best_encoders import EncoderPlan, plan_encoders
from combo.methods.best_plan import make_plan
from combo.methods.discriminative import train_discriminatively
from combo.methods.exponential import network_posteriors
from combo.methods.letters import with_letters
from combo.methods.pretrained import encoder_features, encoder_gaussians, fine_tuned_gaussians
from combo.methods.tandem import by_network, streams_of
from combo.methods.word_graph import UNEQUAL_SHARES
from combo.papers.bagging import train_bagged
from combo.papers.exponential import Dirichlet, add_posteriors
from combo.papers.feature_bootstrap import combine_streams
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.training.gmm_stages import with_mllr
from combo.training.trainer import train_pronunciation_probabilities

# A pretrained encoder leaves these parts far behind, so they are not tried once it is kept.
_PARTS_ON_MFCC = {"features", "tandem", "bagging", "exponential"}

StreamModels = list[AcousticModel]  # They share one tree, and are decoded as one model.


def run(experiment: Experiment, config: BestConfig) -> None:
    """Improve the speaker-adapted system part by part, and then combine it with another."""
    start = baseline.on_features(experiment, config, experiment.front_end, "mfcc")
    experiment.evaluate(config.start, start)
    selection = experiment.greedy_selection(config.start, config.min_gain)
    streams = [start]

    encoder_plan = experiment.once("best-encoders", lambda: plan_encoders(experiment, config))
    config, wanted = encoder_plan.config, set(config.parts) - {"pretrained", "fine_tuning"}
    if on_encoders := _try_encoders(experiment, selection, encoder_plan):
        streams = [on_encoders]
        wanted -= _PARTS_ON_MFCC

    encoders = encoders_of(streams[0].front_end)
    plan = make_plan(experiment, encoder_plan, start, wanted, encoders)
    for part in sorted(plan.parts, key=BEST_PARTS.index):
        if part == "lexicon":
            experiment = _try_lexicon(experiment, selection, start)
        elif part in _STREAM_PARTS:
            changed = _STREAM_PARTS[part](experiment, config, streams)
            if _try_model(experiment, selection, part, combine_streams(changed)):
                streams = changed
    if plan.network:
        _try_model(experiment, selection, "hybrid", combine_streams([plan.network.train()]))
    if "letters" in plan.parts:
        experiment = _try_letters(experiment, selection, config.letters)
    experiment.headline("best_single", config.start, [selection.best])

    if plan.parts & {"union", "fusion"} and len(experiment.models) > 1:
        _try_pair(experiment, selection, config, plan.parts)
    experiment.headline("best", config.start, [selection.best])


def _try_model(
    experiment: Experiment, selection: GreedySelection, part: str, model: AcousticModel
) -> bool:
    """Evaluate the model that a part gives, and return whether it is kept."""
    experiment.evaluate(f"best_{part}", model)
    return selection.offer(f"best_{part}")


def _try_encoders(
    experiment: Experiment, selection: GreedySelection, plan: EncoderPlan
) -> AcousticModel | None:
    """Try Gaussians on the encoders, and then fine-tuning. Return the last that is kept, if any.

    The first is tried whatever the time.
    """
    if not plan.config.has_encoder or "pretrained" not in plan.config.parts:
        return None
    settings, tuning = plan.config.pretrained_settings(), plan.config.fine_tuning
    features = encoder_features(experiment, settings)
    if plan.fine_tunes:
        cache_lower_layers(experiment, encoders_of(features), tuning)
    frozen = encoder_gaussians(experiment, settings, features)
    if not _try_model(experiment, selection, "pretrained", frozen):
        return None
    if not plan.fine_tunes:
        return frozen
    tuned = fine_tuned_gaussians(experiment, settings, frozen, tuning)
    return tuned if _try_model(experiment, selection, "fine_tuning", tuned) else frozen


def _try_lexicon(
    experiment: Experiment, selection: GreedySelection, start: AcousticModel
) -> Experiment:
    """Try probabilities of pronunciations and pauses. Return the view for all that follows."""
    aligned = experiment.align("mfcc", start, best_path=True)
    task = Task("lexicon", "Counting pronunciations and pauses")
    vocabulary = experiment.train(
        task, train_pronunciation_probabilities, experiment.vocabulary, start, aligned
    )
    view = experiment.with_pronunciations(vocabulary)
    is_kept = _try_model(view, selection, "lexicon", experiment.models[selection.best])
    return view if is_kept else experiment


def _try_letters(
    experiment: Experiment, selection: GreedySelection, config: LettersConfig
) -> Experiment:
    """Try a recurrent LM of the n-gram's own text. Return the view for all that follows.

    It may save words and yet be dropped, for a few more wrong letters. A pair of systems then gets
    it all the same, since two together mend letters, and the pair too is judged by both rates.
    """
    view, plain = with_letters(experiment, config), selection.best
    is_kept = _try_model(view, selection, "letters", experiment.models[plain])
    has_fewer_errors = experiment.dev_errors("best_letters") < experiment.dev_errors(plain)
    return view if is_kept or has_fewer_errors else experiment


def _try_pair(
    experiment: Experiment, selection: GreedySelection, config: BestConfig, parts: set[str]
) -> None:
    """Try the best single system with a partner, in one word graph and by fusing their outputs."""
    pair = [selection.best, _partner(experiment, config, selection.best)]
    if "union" in parts:
        experiment.in_two_passes().unite_word_graphs("best_union", pair, best_shares=UNEQUAL_SHARES)
        selection.offer("best_union")
    if "fusion" in parts:
        fusions = [fusion for name in config.fusions for fusion in FUSIONS[name].candidates()]
        experiment.fuse("best_fusion", experiment.ranked(pair), fusions)
        selection.offer("best_fusion")


def _partner(experiment: Experiment, config: BestConfig, best: str) -> str:
    """Return the best other system, preferring one on another tree since it errs differently.

    One on another tree is given MLLR if the best system has gained by that.
    """
    models = experiment.models
    others = [name for name in models if name != best]
    best_tree = fingerprint(models[best].tree)
    on_other_trees = [name for name in others if fingerprint(models[name].tree) != best_tree]
    partner = experiment.best(on_other_trees or others)
    if on_other_trees and models[best].adaptation(Mllr):
        experiment.evaluate("best_partner", with_mllr(models[partner], config.mllr_classes))
        return "best_partner"
    return partner


def _add_features(
    experiment: Experiment, config: BestConfig, streams: StreamModels
) -> StreamModels:
    """Add a stream for each other feature, on the same tree."""
    return streams_of(experiment, config, streams[0], config.features)


def _add_tandem(experiment: Experiment, config: BestConfig, streams: StreamModels) -> StreamModels:
    """Replace the streams by one model, on a network that reads all their features."""
    group = "+".join(["mfcc", *config.features][: len(streams)])
    return [by_network(experiment, config, streams[0], group)]


def _add_bagging(experiment: Experiment, config: BestConfig, streams: StreamModels) -> StreamModels:
    """Replace each stream by the restructured average of its models of many subsets."""
    bagged = []
    for number, model in enumerate(streams, 1):
        name = f"best_bagging_{number}"
        aligned = experiment.align(name, model)
        task = Task(f"{name}-bagged", f"Training {name}")
        bagged.append(
            experiment.train(task, train_bagged, model, aligned, config.subsets, config.growth)
        )
    return bagged


def _add_discriminative(
    experiment: Experiment, config: BestConfig, streams: StreamModels
) -> StreamModels:
    """Train each stream against the competitors of the first."""
    return [
        train_discriminatively(
            experiment, config, model, config.criterion, streams[0], f"best_{number}-"
        )
        for number, model in enumerate(streams, 1)
    ]


def _add_exponential(
    experiment: Experiment, config: BestConfig, streams: StreamModels
) -> StreamModels:
    """Put a network's phone posteriors in the emissions, after a first pass by the streams."""
    model = experiment.first_pass("best_first_pass", combine_streams(streams)).as_model()
    aligned = experiment.align("first_pass", model, best_path=True)
    posteriors = network_posteriors(
        experiment, config.posteriors, POSTERIOR_FLOOR, model, aligned, name="best_exponential"
    )
    family = Dirichlet(len(model.hmm.inventory), 0.0, config.threshold)
    task = Task.training("posteriors", of="best")
    model = experiment.train(task, add_posteriors, model, aligned, posteriors, family, config.theta)
    return [model.rescaled(model.score_scale * SCORE_SCALE)]


def _add_mllr(experiment: Experiment, config: BestConfig, streams: StreamModels) -> StreamModels:
    """Join the streams into one model, whose means are adapted to each speaker."""
    return [with_mllr(combine_streams(streams), config.mllr_classes)]


_STREAM_PARTS: dict[str, Callable[[Experiment, BestConfig, StreamModels], StreamModels]] = {
    "features": _add_features,
    "tandem": _add_tandem,
    "bagging": _add_bagging,
    "discriminative": _add_discriminative,
    "exponential": _add_exponential,
    "mllr": _add_mllr,
}
