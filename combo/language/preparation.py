"""Completes the lexicon and the language model that a corpus's own files give."""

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
from combo.language.ngram_estimation import estimate_ngram, interpolate, respelt, text_weight
from combo.language.spelling import Spelling, is_marker
from combo.language.words import Speller

if TYPE_CHECKING:
    import k2

log = logging.getLogger(__name__)

File = str | PathLike[str] | None


class Language(NamedTuple):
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
    """The lexicon with all the words that it is to gain, and the sentences of ``corpus.text``.

    ``has_file`` says whether the lexicon is from one. ``transcripts`` are train's, as written.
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
        sentences = read_sentences(path, config.encoding, pronouncer, not pronouncer.is_spelt)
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
    """``model`` is the corpus's ARPA file, if it has one, and ``transcripts`` are train's.

    ``text`` is the sentences that :func:`complete_lexicon` gave.
    """
    if model is None:
        source = "the training transcripts" + f" and {config.text}" * bool(text)
        log.info("There is no language model: estimating one from %s.", source)
        sentences = [*transcripts, *text]
        return Language(lexicon, estimate_ngram(sentences, lexicon, config.lm_order), sentences)
    if text:
        model = respelt(model, Speller(lexicon, spelling).respell)  # for the text's new words
        weight = text_weight(text)
        log.info("Mixing %s into the language model, with a weight of %g.", config.text, weight)
        model = interpolate(model, estimate_ngram(text, lexicon, config.lm_order), weight)
    return Language(lexicon, model, None)


@dataclass(frozen=True)
class LanguageFiles:
    lexicon: Path | None
    text: Path | None
    lm: Path | None
    grammar: "Path | k2.Fsa | None"
    encoding: str | None

    @staticmethod
    def of(
        lexicon: File, text: File, lm: File, grammar: "File | k2.Fsa", encoding: str | None
    ) -> "LanguageFiles":
        """From settings as a user gives them."""
        models = sum(map(bool, (text, lm, grammar)))
        require(lexicon or models, "There is nothing to change. Give lexicon, text, lm or grammar.")
        require(models <= 1, "Give only one of text, lm and grammar.")
        require(not is_k2_fsa(lm), "lm is an ARPA file. Give a k2.Fsa as grammar.")
        source = grammar if is_k2_fsa(grammar) else _path(grammar)
        return LanguageFiles(_path(lexicon), _path(text), _path(lm), source, encoding)


@dataclass
class LanguageChanges:
    """There is at most one of ``sentences``, ``model`` and ``grammar``."""

    entries: Lexicon = field(default_factory=dict)  # of new words, and of old ones that gain any
    guesses: Lexicon = field(default_factory=dict)  # those of the entries that are guessed
    listed: list[str] = field(default_factory=list)  # the words of the lexicon file
    sentences: list[list[str]] | None = None
    model: NgramModel | None = None
    grammar: list[WordArc] | None = None


def read_changes(
    files: LanguageFiles, pronouncer: Pronouncer, phones: Sequence[str]
) -> LanguageChanges:
    """``pronouncer`` has the recogniser's lexicon, and ``phones`` are those that it models."""
    changes, before, encoding = LanguageChanges(), dict(pronouncer.lexicon), files.encoding
    with Faults() as faults:
        if files.lexicon:
            with faults.collecting():
                changes.listed = read_new_words(files.lexicon, encoding, pronouncer, phones)
        if files.text:
            changes.sentences = read_sentences(files.text, encoding, pronouncer)
        if files.lm:
            changes.model = _read_model(files.lm, encoding, pronouncer)
        if files.grammar:
            changes.grammar = read_grammar(files.grammar, encoding, pronouncer)
    changes.entries = {w: each for w, each in pronouncer.lexicon.items() if each != before.get(w)}
    changes.guesses = pronouncer.guesses
    pronouncer.report_guesses()
    return changes


def read_sentences(
    path: Path, encoding: str | None, pronouncer: Pronouncer, guess: bool = True
) -> list[list[str]]:
    """Their new words are added to ``pronouncer``. Any that it cannot pronounce is ``<unk>``."""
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


def _path(file: File) -> Path | None:
    return Path(file).expanduser() if file else None


def _read_model(path: Path, encoding: str | None, pronouncer: Pronouncer) -> NgramModel:
    """An ARPA file, whose new words are added to ``pronouncer``."""
    model = read_arpa(path, [], encoding, pronouncer.spelling)
    words = [word for (word,) in model.ngrams[0] if not is_marker(word)]
    pronouncer.add(words)
    lost = pronouncer.missing(words)
    if len(lost) == len(words):
        example = f". For {lost[0]}, {pronouncer.obstacle(lost[0])}" if lost else ""
        raise input_error(path, f"no word of the language model can be pronounced{example}")
    report(f"{path}: words that cannot be pronounced, and so cannot be recognised", lost)
    return respelt(model, Speller(pronouncer.lexicon, pronouncer.spelling).respell)
