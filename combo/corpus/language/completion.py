"""Completes the lexicon and the language model that a corpus's own files give."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from combo.corpus.config import CorpusConfig, warn_unused
from combo.corpus.faults import report
from combo.corpus.g2p.guessing import Pronouncer
from combo.corpus.language.sentences import read_sentences
from combo.corpus.lexicon import Lexicon
from combo.corpus.ngrams.estimation import estimate_ngram
from combo.corpus.ngrams.mixing import interpolate, respelt, text_weight
from combo.corpus.ngrams.tables import NgramModel
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.words import Speller

log = logging.getLogger(__name__)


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
