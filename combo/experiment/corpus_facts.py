"""What may limit a run's systems, for its report to point out."""

import math
from collections.abc import Mapping
from statistics import median
from typing import Any

from combo.corpus.loading import Corpus
from combo.corpus.orthography.words import is_marker
from combo.experiment.results import references

_POOR_FIT = 2.0  # times the median shortfall


def sizes(corpus: Corpus, training_hours: float) -> dict[str, Any]:
    """``unknown_words`` are those of dev that the lexicon or the language model lacks."""
    words = [w for each in references(corpus.dev).values() for w in each if not is_marker(w)]
    known = {word for (word,) in corpus.language_model.ngrams[0]} & corpus.lexicon.keys()
    return {
        "training_hours": round(training_hours, 3),
        "dev_words": len(words),
        "unknown_words": sum(word not in known for word in words),
    }


def fits(shortfalls: Mapping[str, float | None]) -> dict[str, int]:
    """How many training utterances there are, do not align, and align poorly."""
    found = [each for each in shortfalls.values() if each is not None]
    limit = _POOR_FIT * median(found) if found else math.inf
    return {
        "utterances": len(shortfalls),
        "unaligned": len(shortfalls) - len(found),
        "poor_fits": sum(each > limit for each in found),
    }
