"""The units that a run may recognise, whole words or subwords: Kaldi's ``lang`` folders."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from combo.common.errors import require
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import Corpus
from combo.graphs.vocabulary import Vocabulary
from combo.language.lexicon import is_spelt
from combo.language.ngram import NgramModel
from combo.language.subwords import Granularity, estimate_unit_ngram, is_unspaced, learn_subwords

log = logging.getLogger(__name__)

_LETTERS = Granularity(0)
_GRANULARITIES = (Granularity(500, 2), Granularity(500, 8), Granularity(250))
_MIN_WORDS_PER_PIECE = 8  # With more pieces, the few words of a small text would stay whole.


@dataclass(frozen=True)
class Units:
    """What a decoding graph is made of: words or subwords, and an n-gram model over them."""

    name: str
    vocabulary: Vocabulary
    model: NgramModel
    extra_orders: int = 0  # How much higher the model's order is than that of one over words.


class UnitChoices:
    """The units that a corpus and the setting ``corpus.units`` allow.

    All of them give whole words and single letters the same labels, so training suits every one.

    Attributes:
        are_open: Whether subwords are among them, so that any word can be spelt.
        are_unspaced: Whether they are open, and the text has no spaces between its words.
    """

    def __init__(self, corpus: Corpus, config: CorpusConfig, inventory: list[str]) -> None:
        self._corpus = corpus
        self._config = config
        self._inventory = inventory
        vocabulary = Vocabulary.build(corpus.lexicon, inventory, corpus.spelling, corpus.writing)
        self._words = Units("whole words", vocabulary, corpus.language_model)
        self.are_open = self._allows_subwords()
        self.are_unspaced = self.are_open and is_unspaced(corpus.sentences or [])
        if self.are_unspaced:
            log.info("The text has no spaces between its words, so pauses may fall anywhere in it.")

    def for_training(self) -> Units:
        """Return the units in which transcripts are aligned."""
        return self._subwords(_LETTERS) if self.are_unspaced else self._words

    def candidates(self) -> Iterator[Units]:
        """Yield the units for dev to choose from. The coarsest come first, and so win a tie."""
        if not self.are_open or self._config.units == "auto":
            yield self._subwords(Granularity(0, 1)) if self.are_unspaced else self._words
        if self.are_open:
            max_pieces = len(self._corpus.lexicon) // _MIN_WORDS_PER_PIECE
            for granularity in _GRANULARITIES:
                pieces = min(granularity.pieces, max_pieces)
                yield self._subwords(replace(granularity, pieces=pieces))

    def _allows_subwords(self) -> bool:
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
