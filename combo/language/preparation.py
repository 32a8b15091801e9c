"""Making a lexicon and a language model that agree, from whichever files a user has.

For training, :func:`complete_lexicon` adds the words that a corpus's lexicon lacks, and
:func:`complete_language` estimates or extends its language model. A Kaldi recipe does this in its
``prepare_dict`` and ``train_lm`` scripts.

For a trained recogniser, :func:`read_changes` reads the new words, text, ARPA file or grammar from
which its graph is to be rebuilt.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from combo.common.errors import Faults, input_error, report, require
from combo.common.k2_input import is_k2_fsa
from combo.common.text import read_lines
from combo.config.corpus import CorpusConfig, warn_unused
from combo.language.g2p import Pronouncer, read_new_words
from combo.language.grammar import WordArc, read_grammar
from combo.language.lexicon import Lexicon
from combo.language.ngram import UNKNOWN, NgramModel, read_arpa
from combo.language.ngram_estimation import estimate_ngram, interpolate, respell_ngram, text_weight
from combo.language.spelling import Spelling, is_marker
from combo.language.words import Speller

if TYPE_CHECKING:
    import k2

log = logging.getLogger(__name__)

OptionalPath = str | PathLike[str] | None


class Language(NamedTuple):
    """A corpus's lexicon and language model, which spell their words alike."""

    lexicon: Lexicon
    model: NgramModel
    sentences: Sequence[Sequence[str]] | None  # from which the model was estimated, if it was


def complete_lexicon(
    config: CorpusConfig,
    lexicon: Lexicon,
    has_file: bool,
    model: NgramModel | None,
    transcripts: Iterable[str],
    spelling: Spelling,
) -> tuple[Lexicon, list[list[str]]]:
    """Add the words of the language model, of the transcripts and of ``corpus.text`` to a lexicon.

    A lexicon from a file gains the first two only with ``corpus.guess_pronunciations``.

    Args:
        has_file: Whether the lexicon is from a file.
        model: The corpus's ARPA model, if it has one.
        transcripts: The training transcripts.

    Returns:
        The larger lexicon, and the sentences of ``corpus.text`` as that spells them.
    """
    pronouncer, guess = Pronouncer(lexicon, spelling), config.guess_pronunciations
    if guess or not has_file:
        modelled = [word for (word,) in model.ngrams[0]] if model else []
        pronouncer.add(modelled, guess)  # first, since the model holds these spellings
        heading = "Words of the language model that cannot be pronounced or recognised"
        report(heading, pronouncer.missing(modelled), logging.INFO)
        speller = Speller(pronouncer.lexicon, spelling)
        spoken = (word for transcript in transcripts for word in speller.words(transcript))
        pronouncer.add(spoken, guess)
    sentences: list[list[str]] = []
    if config.text:
        # A lexicon of letters gains no guess here, so that subwords can still spell all of it.
        path = Path(config.text).expanduser()
        sentences = _read_sentences(path, config.encoding, pronouncer, not pronouncer.is_spelt)
    if len(pronouncer.lexicon) == len(lexicon):
        warn_unused(config, ["guess_pronunciations"], "there is no word to guess")
    pronouncer.report_guesses()
    return pronouncer.lexicon, sentences


def complete_language(
    config: CorpusConfig,
    lexicon: Lexicon,
    model: NgramModel | None,
    transcripts: Sequence[Sequence[str]],
    text: Sequence[Sequence[str]],
    spelling: Spelling,
) -> Language:
    """Estimate a language model if the corpus has none, or else mix any extra text into its own.

    Args:
        model: The corpus's ARPA model, if it has one.
        transcripts: The words of each training transcript.
        text: The sentences that :func:`complete_lexicon` gave.
    """
    if model is None:
        source = "the training transcripts"
        if text:
            source += f" and {config.text}"
        log.info("There is no language model: estimating one from %s.", source)
        sentences = [*transcripts, *text]
        return Language(lexicon, estimate_ngram(sentences, lexicon, config.lm_order), sentences)
    if text:
        model = respell_ngram(model, Speller(lexicon, spelling).respell)  # for the text's new words
        weight = text_weight(text)
        log.info("Mixing %s into the language model, with a weight of %g.", config.text, weight)
        model = interpolate(model, estimate_ngram(text, lexicon, config.lm_order), weight)
    return Language(lexicon, model, None)


@dataclass(frozen=True)
class LanguageFiles:
    """The files with which a user changes a trained recogniser's words or language model."""

    lexicon: Path | None
    text: Path | None
    lm: Path | None
    grammar: "Path | k2.Fsa | None"
    encoding: str | None

    @staticmethod
    def of(
        lexicon: OptionalPath,
        text: OptionalPath,
        lm: OptionalPath,
        grammar: "OptionalPath | k2.Fsa",
        encoding: str | None,
    ) -> "LanguageFiles":
        """Check settings as a user gives them: a lexicon, one source of a model, or both."""
        models = sum(map(bool, (text, lm, grammar)))
        require(lexicon or models, "There is nothing to change. Give lexicon, text, lm or grammar.")
        require(models <= 1, "Give only one of text, lm and grammar.")
        require(not is_k2_fsa(lm), "lm is an ARPA file. Give a k2.Fsa as grammar.")
        source = grammar if is_k2_fsa(grammar) else _path(grammar)
        return LanguageFiles(_path(lexicon), _path(text), _path(lm), source, encoding)


@dataclass
class LanguageChanges:
    """What :class:`LanguageFiles` hold: at most one of ``sentences``, ``model`` and ``grammar``."""

    entries: Lexicon = field(default_factory=dict)  # of new words, and of old ones that gain any
    guesses: Lexicon = field(default_factory=dict)  # those of the entries that are guessed
    listed: list[str] = field(default_factory=list)  # the words of the lexicon file
    sentences: list[list[str]] | None = None
    model: NgramModel | None = None
    grammar: list[WordArc] | None = None


def read_changes(
    files: LanguageFiles, pronouncer: Pronouncer, phones: Sequence[str]
) -> LanguageChanges:
    """Read the files, and pronounce their new words.

    Args:
        pronouncer: It starts with the recogniser's lexicon, and gains the new words.
        phones: The phones that the recogniser models.
    """
    changes, before, encoding = LanguageChanges(), dict(pronouncer.lexicon), files.encoding
    with Faults() as faults:
        if files.lexicon:
            with faults.collecting():
                changes.listed = read_new_words(files.lexicon, encoding, pronouncer, phones)
        if files.text:
            changes.sentences = _read_sentences(files.text, encoding, pronouncer)
        if files.lm:
            changes.model = _read_model(files.lm, encoding, pronouncer)
        if files.grammar:
            changes.grammar = read_grammar(files.grammar, encoding, pronouncer)
    changes.entries = {
        word: variants
        for word, variants in pronouncer.lexicon.items()
        if variants != before.get(word)
    }
    changes.guesses = pronouncer.guesses
    pronouncer.report_guesses()
    return changes


def _read_sentences(
    path: Path, encoding: str | None, pronouncer: Pronouncer, guess: bool = True
) -> list[list[str]]:
    """Read plain text with a sentence on each line, and add its new words to ``pronouncer``.

    A word that cannot be pronounced becomes ``<unk>``.
    """
    speller, sentences = Speller(pronouncer.lexicon, pronouncer.spelling), {}
    for number, line in read_lines(path, encoding):
        if line.lower() == "\\data\\":
            raise input_error(
                f"{path}:{number}", "this is an ARPA file, not plain text. Give it as lm"
            )
        if words := [word for word in speller.words(line) if not is_marker(word)]:
            sentences[number] = words
    if not sentences:
        raise input_error(path, "the text holds no words")
    counts = Counter(word for words in sentences.values() for word in words)
    pronouncer.add(counts.elements(), guess)
    known = pronouncer.lexicon
    respell = Speller(known, pronouncer.spelling).respell
    spelt = {word: respell(word) for word in counts if respell(word) in known}
    if not spelt:
        number, (word, *_) = next(iter(sentences.items()))
        cause = f"no word of the text can be pronounced. For {word}, {pronouncer.obstacle(word)}"
        raise input_error(f"{path}:{number}", cause)
    lost = [word for word, _ in counts.most_common() if word not in spelt]
    report(f"{path}: words that cannot be pronounced, and so cannot be recognised", lost)
    return [[spelt.get(word, UNKNOWN) for word in words] for words in sentences.values()]


def _path(file: OptionalPath) -> Path | None:
    return Path(file).expanduser() if file else None


def _read_model(path: Path, encoding: str | None, pronouncer: Pronouncer) -> NgramModel:
    """Read an ARPA file, and add its new words to ``pronouncer``."""
    model = read_arpa(path, [], encoding, pronouncer.spelling)
    words = [word for (word,) in model.ngrams[0] if not is_marker(word)]
    pronouncer.add(words)
    lost = pronouncer.missing(words)
    if len(lost) == len(words):
        example = f". For {lost[0]}, {pronouncer.obstacle(lost[0])}" if lost else ""
        raise input_error(path, f"no word of the language model can be pronounced{example}")
    report(f"{path}: words that cannot be pronounced, and so cannot be recognised", lost)
    return respell_ngram(model, Speller(pronouncer.lexicon, pronouncer.spelling).respell)
