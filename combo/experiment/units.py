"""The units that a run may recognise: whole words, or inventories of subwords."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from combo.common.errors import require
from combo.corpus.config import CorpusConfig
from combo.corpus.language.subword_learning import (
    Granularity,
    estimate_unit_ngram,
    is_unspaced,
    learn_subwords,
)
from combo.corpus.lexicon import is_spelt
from combo.corpus.loading import Corpus
from combo.corpus.ngrams.tables import NgramModel
from combo.graphs.vocabulary import Vocabulary

log = logging.getLogger(__name__)

_LETTERS = Granularity(0)
_GRANULARITIES = (Granularity(500, 2), Granularity(500, 8), Granularity(250))
_WORDS_PER_PIECE = 8  # at least. With more pieces, the few words of a small text would stay whole


@dataclass(frozen=True)
class Units:
    """What a decoding graph is made of."""

    name: str
    vocabulary: Vocabulary
    model: NgramModel
    extra_orders: int = 0  # of the n-gram, beyond those of one over words


class UnitChoices:
    """All share the numbers of whole words and of single letters, so training suits every one."""

    def __init__(self, corpus: Corpus, config: CorpusConfig, inventory: list[str]) -> None:
        self._corpus, self._config, self._inventory = corpus, config, inventory
        vocabulary = Vocabulary.build(corpus.lexicon, inventory, corpus.spelling)
        self._words = Units("whole words", vocabulary, corpus.language_model)
        self.are_open = self._are_open()
        self.are_unspaced = self.are_open and is_unspaced(corpus.sentences or [])
        if self.are_unspaced:
            log.info("The text has no spaces between its words, so pauses may fall anywhere in it.")

    def of_training(self) -> Units:
        """Those in which transcripts are aligned."""
        return self._subwords(_LETTERS) if self.are_unspaced else self._words

    def candidates(self) -> Iterator[Units]:
        """For dev to choose from. The coarsest are first, to win a tie."""
        if not self.are_open or self._config.units == "auto":
            yield self._subwords(Granularity(0, 1)) if self.are_unspaced else self._words
        if self.are_open:
            most = len(self._corpus.lexicon) // _WORDS_PER_PIECE
            for granularity in _GRANULARITIES:
                yield self._subwords(replace(granularity, pieces=min(granularity.pieces, most)))

    def _are_open(self) -> bool:
        corpus, units = self._corpus, self._config.units
        if units == "words" or (units == "auto" and corpus.has_lexicon):
            return False
        if units == "auto" and corpus.sentences is None:
            log.info("Recognising whole words, since the corpus has a language model of them.")
            return False
        has_letters = is_spelt(corpus.lexicon, corpus.spelling)
        require(
            has_letters or units == "auto",
            "corpus.units=subwords spells words by their letters, and this lexicon has other "
            "phones. Leave the lexicon out, or add words to it with combo graph.",
        )
        require(
            corpus.sentences is not None,
            "corpus.units=subwords needs a language model over pieces, and an ARPA file has words. "
            "Give its text as corpus.text, in its place.",
        )
        return has_letters

    def _subwords(self, granularity: Granularity) -> Units:
        corpus, sentences = self._corpus, self._corpus.sentences or []
        subwords = learn_subwords(
            sentences, corpus.lexicon, granularity, corpus.spelling, self.are_unspaced
        )
        order = self._config.lm_order + granularity.extra_orders
        return Units(
            str(granularity),
            self._words.vocabulary.with_subwords(subwords, self._inventory),
            estimate_unit_ngram(sentences, corpus.lexicon, subwords, order),
            granularity.extra_orders,
        )
