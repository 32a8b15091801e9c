"""The last step of several methods: rescoring their best system with a model of letters."""

from collections.abc import Sequence

from combo.common.errors import require
from combo.config.letters import EndsWithLetters, LettersConfig
from combo.experiment.cache import Task
from combo.experiment.experiment import Experiment
from combo.system.rescoring import LetterLm
from combo.training.letter_lm import train_letters


def wants_letters(experiment: Experiment, config: EndsWithLetters) -> bool:
    """Return whether the run is to try a model of letters. Ask this before any long training.

    Raises:
        ComboError: One is asked for, and the corpus has no text to train it on.
    """
    corpus = experiment.corpus
    if config.letter_lm is None and config.is_default("letters"):
        return corpus.sentences is not None and not corpus.has_lexicon
    require(
        config.letter_lm is False or corpus.sentences is not None,
        "A model of letters is trained on the n-gram's text, and an ARPA file brings none. Give "
        "that text as corpus.text, in its place.",
    )
    return config.letter_lm is not False


def with_letters(experiment: Experiment, config: LettersConfig) -> Experiment:
    """Train a recurrent LM on the n-gram's own text, and return a view that rescores with it."""
    corpus = experiment.corpus
    network = experiment.compute(
        Task("letters", "Training a language model of letters"),
        train_letters,
        corpus.sentences or [],
        corpus.spelling,
        config.width,
        config.epochs,
        config.dropout,
        experiment.config.seed,
    )
    return experiment.with_letter_lm(LetterLm(network.cpu(), config.share))


def try_letters(
    experiment: Experiment, config: LettersConfig, names: Sequence[str]
) -> tuple[Experiment, list[str]]:
    """Evaluate the best of some systems with a model of letters, as ``NAME_letters``.

    Returns:
        The view in which to decode from here on, and the names. If the new system is better on dev,
        that view has the model of letters, and the new name stands in place of the old.
    """
    plain, view = experiment.best(names), with_letters(experiment, config)
    rescored = f"{plain}_letters"
    view.evaluate(rescored, experiment.models[plain])
    if experiment.best([plain, rescored]) == plain:
        return experiment, list(names)
    return view, [rescored if name == plain else name for name in names]
