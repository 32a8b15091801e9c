"""A Kneser-Ney n-gram from the training transcripts, for corpora that bring no ARPA file."""

import io
import logging
import math
from collections.abc import Collection, Iterable, Sequence
from contextlib import redirect_stderr

from kaldingram.prune import Arpa, prune
from kaldingram.train import NgramCounts

from combo.corpus.arpa import END, NEVER, START, UNKNOWN, NgramModel, Ngrams
from combo.corpus.words import is_marker

log = logging.getLogger(__name__)

PRUNE_ABOVE = 500_000  # n-grams; larger models make slow decoding graphs
PRUNING_THRESHOLD = 1e-7  # the relative rise in perplexity below which an n-gram goes

# Tiny texts estimate a discount of 1, which leaves the n-grams that they hold no probability.
_LARGEST_DISCOUNT = 0.9
# A history that was followed by every word has nothing to back off to, and its weight is x / 0.
_LARGEST_BACKOFF = 1e9


def estimate_ngram(
    sentences: Iterable[Sequence[str]], vocabulary: Collection[str], order: int
) -> NgramModel:
    """Estimate a model in which words outside ``vocabulary`` are ``<unk>`` and noise is skipped."""
    counts = NgramCounts(order, bos_symbol=START, eos_symbol=END)
    for sentence in sentences:
        words = (
            word if word in vocabulary else UNKNOWN for word in sentence if not is_marker(word)
        )
        counts.add_raw_counts_from_line(" ".join(words))
    unigrams = counts.counts[0][()]
    unigrams.total_count -= unigrams.word_to_count[START]  # no sentence predicts its own start
    unigrams.word_to_count[START] = 0
    with redirect_stderr(io.StringIO()):  # kaldingram's progress bars have no switch
        counts.cal_discounting_constants()
        counts.d = [min(discount, _LARGEST_DISCOUNT) for discount in counts.d]
        counts.cal_f()
        counts.cal_bow()
        ngrams = [_ngrams(counts, index) for index in range(order)]
        if sum(map(len, ngrams)) > PRUNE_ABOVE:
            ngrams = _entropy_pruned(ngrams)
    return NgramModel([table for table in ngrams if table])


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


def _ngrams(counts: NgramCounts, index: int) -> Ngrams:
    ngrams = {}
    for history, followers in counts.counts[index].items():
        for word, probability in followers.word_to_f.items():
            backoff = followers.word_to_bow[word]
            ngrams[(*history, word)] = (
                math.log10(probability) if probability else NEVER,
                math.log10(backoff) if backoff and backoff < _LARGEST_BACKOFF else 0.0,
            )
    return ngrams
