"""Moves a back-off model's scores along its paths, until they are probabilities again."""

from dataclasses import replace

import numpy as np

from combo.common.ragged import rows_of
from combo.common.rows import ABSENT
from combo.corpus.ngrams.backoff import BackoffModel
from combo.graphs.acceptor import EPSILON
from combo.graphs.grammar import Grammar
from combo.graphs.graph import FINAL

_MOST_ITERATIONS = 200
_TOLERANCE = 1e-6
_INERTIA = 0.2  # without which a model that is nearly one cycle would not settle


def normalised(grammar: Grammar) -> Grammar:
    """The same score for each sentence, with one total for the words after every history.

    That total is one if the sentences' scores are probabilities. As in Kaldi's fstpushspecial,
    a sentence's end leads back to the start, and states are weighted by the top eigenvector.
    """
    sources = rows_of(grammar.splits)
    targets = np.where(grammar.labels == FINAL, grammar.start, grammar.targets)
    weights = np.log(_eigenvector(_backoff_model(grammar, sources, targets)))
    scores = grammar.scores + weights[targets] - weights[sources]
    return replace(grammar, scores=scores.astype(np.float32))


def _backoff_model(grammar: Grammar, sources: np.ndarray, targets: np.ndarray) -> BackoffModel:
    size, scores = len(grammar.splits) - 1, grammar.scores.astype(float)
    backs_off = grammar.labels == EPSILON
    fallbacks, backoffs = np.full(size, ABSENT), np.full(size, -np.inf)
    fallbacks[sources[backs_off]] = targets[backs_off]
    backoffs[sources[backs_off]] = scores[backs_off]
    columns = (sources, grammar.labels - FINAL, targets, scores)
    sources, tokens, targets, scores = (column[~backs_off] for column in columns)
    return BackoffModel(sources, tokens, targets, scores, fallbacks, backoffs)


def _eigenvector(model: BackoffModel) -> np.ndarray:
    """By the power method. A state does not back off for the words that it has arcs for."""
    size, shares, backoffs = len(model.fallbacks), np.exp(model.scores), np.exp(model.backoffs)
    hidden, scores = model.find(model.fallbacks[model.sources], model.tokens)
    hidden_shares, hidden_targets = np.exp(scores) * backoffs[model.sources], model.targets[hidden]
    vector = np.ones(size)
    for _ in range(_MOST_ITERATIONS):
        gains = shares * vector[model.targets] - hidden_shares * vector[hidden_targets]
        totals = inherited = np.bincount(model.sources, gains, size)
        while (inherited := backoffs * inherited[model.fallbacks]).any():
            totals = totals + inherited
        previous, vector = vector, _INERTIA * vector + (1 - _INERTIA) * totals / totals[0]
        if np.allclose(vector, previous, rtol=_TOLERANCE, atol=0):
            break
    return vector
