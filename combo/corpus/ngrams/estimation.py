"""A Kneser-Ney n-gram from transcripts or other text."""

from array import array
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from itertools import chain

import numpy as np

from combo.corpus.ngrams.kneser_ney import END_TOKEN, START_TOKEN, smooth
from combo.corpus.ngrams.tables import END, START, UNKNOWN, NgramModel, NgramTable, logarithms
from combo.corpus.orthography.noise import is_marker


def estimate_ngram(
    sentences: Iterable[Sequence[str]], vocabulary: Collection[str], order: int
) -> NgramModel:
    """Estimate a model in which words outside ``vocabulary`` are ``<unk>`` and noise is skipped."""
    numbers = {START: START_TOKEN, END: END_TOKEN}

    @cache
    def numbered(word: str) -> list[int]:
        if is_marker(word):
            return []
        return [numbers.setdefault(word if word in vocabulary else UNKNOWN, len(numbers))]

    text = array("i")
    for sentence in sentences:
        text.extend([START_TOKEN, *chain.from_iterable(map(numbered, sentence)), END_TOKEN])
    words, tables, tokens = list(numbers), [], np.zeros((1, 0), np.int32)
    for each in smooth(np.array(text or [START_TOKEN, END_TOKEN]), order):
        tokens = np.column_stack([tokens[each.prefixes], each.tokens.astype(np.int32)])
        weights = logarithms(each.probabilities), logarithms(each.backoffs)
        tables.append(NgramTable(words, tokens, *weights))
    return NgramModel(tables)
