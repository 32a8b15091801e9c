"""A language model that is too large for a graph is pruned for the search, and rescores after."""

import logging

from combo.corpus.ngrams.pruning import pruned
from combo.graphs.grammar import Grammar
from combo.graphs.unfolding import ngrams_of
from combo.graphs.vocabulary import Vocabulary

log = logging.getLogger(__name__)

MOST_NGRAMS = 400_000  # each makes about 20 arcs of the graph, and 5 kB while that is compiled
_FEWEST_LONGER = 0.25  # the share of those that is left to bigrams and up, whatever the words


def for_search(grammar: Grammar, vocabulary: Vocabulary) -> Grammar:
    """``grammar`` itself, unless it must be pruned."""
    size = len(grammar.labels) - (len(grammar.splits) - 2)  # each history has an arc to back off
    if grammar.closed or size <= MOST_NGRAMS:
        return grammar
    model = ngrams_of(grammar, vocabulary.words)
    longer = max(MOST_NGRAMS - len(model.ngrams[0]), round(_FEWEST_LONGER * MOST_NGRAMS))
    if (smaller := pruned(model, longer)) is model:
        return grammar
    kept = sum(map(len, smaller.ngrams))
    log.info(f"Searching with {kept:,} of the {size:,} n-grams, and rescoring with all of them.")
    return Grammar.build(smaller, vocabulary)
