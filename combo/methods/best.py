"""The parts of all the methods, one on top of another. Dev decides which of them stay."""

from collections.abc import Callable

from combo.common.storage import fingerprint
from combo.config.paper_methods import (
    PARTS,
    POSTERIOR_FLOOR,
    SCORE_SCALE,
    BestConfig,
    LettersConfig,
)
from combo.experiment.evaluation import UNEQUAL_SHARES, Evaluator, evaluate_word_graphs
from combo.experiment.experiment import Experiment
from combo.fusion.fusions import FUSIONS
from combo.methods import baseline
from combo.methods.best_plan import Ladder, make_plan
from combo.methods.discriminative import discriminative
from combo.methods.exponential import network_posteriors
from combo.methods.pretrained import encoder_gaussians
from combo.methods.tandem import by_network, streams_of
from combo.papers.bagging import train_bagged
from combo.papers.exponential import Dirichlet, add_posteriors
from combo.papers.feature_bootstrap import combine_streams
from combo.system.first_pass import FirstPass
from combo.system.mllr import Mllr
from combo.system.model import AcousticModel
from combo.system.rescoring import LetterLm
from combo.training.letter_lm import train_letters
from combo.training.stages import with_mllr
from combo.training.trainer import align_training_data, train_lexicon

Streams = list[AcousticModel]  # on one tree, and decoded as one model

_ON_MFCC = {"features", "tandem", "bagging", "exponential"}  # which an encoder leaves far behind


def run(experiment: Experiment, config: BestConfig) -> None:
    """Climb from the speaker-adapted system to the best single one, and then fuse."""
    start = baseline.on_features(experiment, config, experiment.front_end, "mfcc")
    experiment.evaluate(config.start, start)
    ladder = Ladder(experiment.evaluator.scoreboard, config.start, config.min_gain)
    streams = [start]

    def attempt(part: str, tried: Streams) -> Streams:
        experiment.evaluate(f"best_{part}", combine_streams(tried))
        return tried if ladder.climbs(f"best_{part}") else streams

    wanted = set(config.parts) - {"pretrained"}
    if config.has_encoder and "pretrained" in config.parts:  # whatever the time
        streams = attempt("pretrained", [encoder_gaussians(experiment, config.of_pretrained())])
        wanted -= _ON_MFCC if ladder.top == "best_pretrained" else set()
    plan = make_plan(experiment, config, start, wanted)
    for part in sorted(plan.parts, key=PARTS.index):
        if part == "lexicon":
            try_lexicon(experiment, ladder, start)
        elif part in STEPS:
            streams = attempt(part, STEPS[part](experiment, config, streams))
    if plan.network:
        attempt("hybrid", [plan.network.trained()])
    if "letters" in plan.parts:
        try_letters(experiment, config.letters, ladder)
    experiment.headline("best_single", config.start, [ladder.top])
    if plan.parts & {"union", "fusion"} and len(experiment.evaluator.models) > 1:
        try_pair(experiment, config, ladder, plan.parts)
    experiment.headline("best", config.start, [ladder.top])


def try_pair(experiment: Experiment, config: BestConfig, ladder: Ladder, parts: set[str]) -> None:
    """The best single system and its partner, in one word graph and fused."""
    pair = [ladder.top, partner(experiment, config, ladder)]
    if "union" in parts:
        evaluator = experiment.evaluator.in_two_passes()
        evaluate_word_graphs(evaluator, "best_union", pair, pair, UNEQUAL_SHARES)
        ladder.climbs("best_union")
    if "fusion" in parts:
        ways = [way for name in config.fusions for way in FUSIONS[name].candidates()]
        experiment.fuse("best_fusion", pair, ways)
        ladder.climbs("best_fusion")


def try_lexicon(experiment: Experiment, ladder: Ladder, start: AcousticModel) -> None:
    """Probabilities of pronunciations and pauses, for the graphs of all that follows."""
    aligned = experiment.train("mfcc-alignment", align_training_data, start, best_path=True)
    vocabulary = experiment.train(
        "lexicon", train_lexicon, experiment.trainer.vocabulary, start, aligned
    )
    evaluator = experiment.evaluator.with_vocabulary(vocabulary, start.hmm.inventory)
    try_evaluator(experiment, ladder, "best_lexicon", evaluator)


def try_letters(experiment: Experiment, config: LettersConfig, ladder: Ladder) -> None:
    """A recurrent LM of the n-gram's own text, for the lattices of all that follows."""
    corpus, seed = experiment.corpus, experiment.config.seed
    text, sizes = (corpus.sentences or [], corpus.spelling), (config.width, config.epochs)
    network = experiment.cache.run("letters", train_letters, *text, *sizes, config.dropout, seed)
    evaluator = experiment.evaluator.with_letter_lm(LetterLm(network.value.cpu(), config.share))
    try_evaluator(experiment, ladder, "best_letters", evaluator)


def try_evaluator(experiment: Experiment, ladder: Ladder, name: str, evaluator: Evaluator) -> None:
    """It becomes the run's, if the top model gains by it."""
    evaluator.evaluate(name, evaluator.models[ladder.top])
    if ladder.climbs(name):
        experiment.evaluator = evaluator


def more_features(experiment: Experiment, config: BestConfig, streams: Streams) -> Streams:
    return streams_of(experiment, config, streams[0], config.features)


def tandem(experiment: Experiment, config: BestConfig, streams: Streams) -> Streams:
    """One system, on a network over all the streams."""
    group = "+".join(["mfcc", *config.features][: len(streams)])
    return [by_network(experiment, config, streams[0], group)]


def bagged(experiment: Experiment, config: BestConfig, streams: Streams) -> Streams:
    def bag(place: int, model: AcousticModel) -> AcousticModel:
        aligned = experiment.train(f"best_bagging_{place}-alignment", align_training_data, model)
        return experiment.train(
            f"best_bagging_{place}-bagged",
            train_bagged,
            model,
            aligned,
            config.subsets,
            config.growth,
        )

    return [bag(place, model) for place, model in enumerate(streams, 1)]


def discriminated(experiment: Experiment, config: BestConfig, streams: Streams) -> Streams:
    """Each stream against the competitors of the first."""
    return [
        discriminative(experiment, config, model, config.criterion, streams[0], f"best_{place}-")
        for place, model in enumerate(streams, 1)
    ]


def exponential(experiment: Experiment, config: BestConfig, streams: Streams) -> Streams:
    """A network's phone posteriors in the emissions, after a first pass by the system so far."""
    system = experiment.evaluator.tuner.untuned("best_first_pass", combine_streams(streams))
    model = FirstPass(system).as_model()
    aligned = experiment.train("first_pass-alignment", align_training_data, model, best_path=True)
    posteriors = network_posteriors(
        experiment, config.posteriors, POSTERIOR_FLOOR, model, aligned, name="best_exponential"
    )
    family = Dirichlet(len(model.hmm.inventory), 0.0, config.threshold)
    model = experiment.train(
        "best-posteriors", add_posteriors, model, aligned, posteriors, family, config.theta
    )
    return [model.rescaled(model.score_scale * SCORE_SCALE)]


def adapted(_: Experiment, config: BestConfig, streams: Streams) -> Streams:
    return [with_mllr(combine_streams(streams), config.mllr_classes)]


def partner(experiment: Experiment, config: BestConfig, ladder: Ladder) -> str:
    """The best system that errs otherwise than the top one: on another tree, if there is one."""
    models = experiment.evaluator.models
    tree, others = fingerprint(models[ladder.top].tree), [n for n in models if n != ladder.top]
    apart = [name for name in others if fingerprint(models[name].tree) != tree]
    name = experiment.best(apart or others)
    if not (apart and models[ladder.top].adaptation(Mllr)):
        return name
    experiment.evaluate("best_partner", with_mllr(models[name], config.mllr_classes))
    return "best_partner"


STEPS: dict[str, Callable[[Experiment, BestConfig, Streams], Streams]] = {
    "features": more_features,
    "tandem": tandem,
    "bagging": bagged,
    "discriminative": discriminated,
    "exponential": exponential,
    "mllr": adapted,
}
