"""What may limit a run's systems, for its report to point out."""

from dataclasses import asdict
from typing import Any

from combo.corpus.loading import Corpus
from combo.corpus.orthography.noise import is_marker
from combo.experiment.results import references
from combo.training.goodness import Fits, poor_fits


def sizes(corpus: Corpus, training_hours: float) -> dict[str, Any]:
    """``unknown_words`` are those of dev that the lexicon or the language model lacks."""
    words = [w for each in references(corpus.dev).values() for w in each if not is_marker(w)]
    known = {word for (word,) in corpus.language_model.ngrams[0]} & corpus.lexicon.keys()
    return {
        "training_hours": round(training_hours, 3),
        "dev_words": len(words),
        "unknown_words": sum(word not in known for word in words),
        "shared": {split: asdict(overlap) for split, overlap in corpus.overlaps.items()},
        "few_phrases": corpus.few_phrases,
    }


def fits(shortfalls: Fits) -> dict[str, int]:
    """Return how many training utterances there are, do not align, and align poorly."""
    return {
        "utterances": len(shortfalls),
        "unaligned": sum(shortfall is None for shortfall in shortfalls.values()),
        "poor_fits": len(poor_fits(shortfalls)),
    }
