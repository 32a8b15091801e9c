"""Completes the lexicon and the language model that a corpus's own files give."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from combo.corpus.arpa import NgramModel
from combo.corpus.config import CorpusConfig
from combo.corpus.estimation import estimate_ngram
from combo.corpus.lexicon import Lexicon

log = logging.getLogger(__name__)


class Language(NamedTuple):
    lexicon: Lexicon
    model: NgramModel
    sentences: Sequence[Sequence[str]] | None  # from which the model was estimated, if it was


def complete_language(
    config: CorpusConfig,
    lexicon: Lexicon,
    model: NgramModel | None,
    transcripts: Sequence[Sequence[str]],
) -> Language:
    """``model`` is the corpus's ARPA file, if it has one, and ``transcripts`` are train's."""
    if model is not None:
        return Language(lexicon, model, None)
    log.info("There is no language model: estimating one from the training transcripts.")
    return Language(lexicon, estimate_ngram(transcripts, lexicon, config.lm_order), transcripts)
