"""A Kneser-Ney n-gram from transcripts or other text."""

import io
import logging
from array import array
from collections.abc import Collection, Iterable, Sequence
from contextlib import redirect_stderr
from functools import cache
from itertools import chain

import numpy as np
from kaldingram.prune import Arpa, prune

from combo.corpus.arpa import END, NEVER, START, UNKNOWN, NgramModel, Ngrams
from combo.corpus.ngrams.kneser_ney import END_TOKEN, START_TOKEN, Order, smooth
from combo.corpus.orthography.words import is_marker

log = logging.getLogger(__name__)

PRUNE_ABOVE = 500_000  # n-grams; larger models make slow decoding graphs
PRUNING_THRESHOLD = 1e-7  # the relative rise in perplexity below which an n-gram goes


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
    ngrams = _tables(smooth(np.array(text or [START_TOKEN, END_TOKEN]), order), list(numbers))
    if sum(map(len, ngrams)) > PRUNE_ABOVE:
        with redirect_stderr(io.StringIO()):  # kaldingram's progress bars have no switch
            ngrams = _entropy_pruned(ngrams)
    return NgramModel([table for table in ngrams if table])


def _tables(orders: list[Order], words: list[str]) -> list[Ngrams]:
    tables: list[Ngrams] = []
    keys: list[tuple[str, ...]] = [()]
    for each in orders:
        pairs = zip(each.prefixes.tolist(), each.tokens.tolist(), strict=True)
        keys = [(*keys[prefix], words[token]) for prefix, token in pairs]
        logs = np.log10([each.probabilities.clip(min=10**NEVER), each.backoffs]).tolist()
        tables.append(dict(zip(keys, zip(*logs, strict=True), strict=True)))
    return tables


def _entropy_pruned(ngrams: list[Ngrams]) -> list[Ngrams]:
    model = Arpa()
    for order, table in enumerate(ngrams, start=1):
        model.add_count(order, len(table))
    for table in ngrams:
        for words, (probability, backoff) in table.items():
            model.add_entry(words, probability, backoff or None)
    try:
        prune(model, PRUNING_THRESHOLD, minorder=2)
    except ValueError:  # the logarithm of nothing to back off to
        return ngrams
    pruned = [
        {key: (table[key][0], model._log_bo(key) or 0.0) for key in table if key in model}
        for table in ngrams
    ]
    log.info("Pruned %d n-grams to %d.", sum(map(len, ngrams)), sum(map(len, pruned)))
    return pruned
