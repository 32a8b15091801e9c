"""The probabilities of pronunciations, and of a pause after each word, from forced alignments.

They are those of Kaldi's ``lexiconp_silprob.txt``, without its corrections for the next word.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from combo.common.ragged import rows_of
from combo.graphs.hmm import Hmm
from combo.graphs.vocabulary import NO_WORD, SILENCE, Vocabulary
from combo.system.alignment import by_utterance
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, Trainer

_PRIOR_WORDS = 2.0  # worth of pull towards the rate of pauses after all words


def train_lexicon(trainer: Trainer, model: AcousticModel, aligned: Aligned) -> Vocabulary:
    """``aligned`` holds best paths. A word's likeliest pronunciation has the probability one."""
    vocabulary, paths = trainer.vocabulary, by_utterance(aligned.alignments, trainer.data)
    counts = np.exp(vocabulary.variant_scores)  # the lexicon's own count as one word
    chances, pauses = np.zeros((2, len(vocabulary.words)))
    for utterance in trainer.data.utterances:
        spoken = list(_words_of(model.hmm, paths[utterance.id].transitions))
        words = vocabulary.encode(utterance.words)
        previous, said = NO_WORD, iter(words)
        for phones in spoken:
            if phones[0] == SILENCE:
                pauses[previous] += 1
                continue
            chances[previous] += 1
            previous = next(said)
            counts[_variant(vocabulary, previous, phones)] += 1
        if spoken and spoken[-1][0] == SILENCE:  # which says nothing of the last word
            pauses[previous] -= 1
    rate = (pauses[1:].sum() + 1) / (chances[1:].sum() + 2)
    owners, highest = rows_of(vocabulary.variant_splits), np.zeros(len(vocabulary.words))
    np.maximum.at(highest, owners, counts)
    scores = np.log(counts / highest[owners])
    if not model.hmm.config.silence_probability:
        return replace(vocabulary, variant_scores=scores)
    pauses = (pauses + _PRIOR_WORDS * rate) / (chances + _PRIOR_WORDS)
    return replace(vocabulary, variant_scores=scores, pauses=pauses)


def _words_of(hmm: Hmm, transitions: np.ndarray) -> Iterator[np.ndarray]:
    """The phones of each word and pause of a path."""
    entered = transitions[hmm.begins_phone[transitions]]
    edges = [*np.flatnonzero(hmm.begins_word[entered]).tolist(), len(entered)]
    return (hmm.transitions.phone[entered[first:end]] for first, end in pairwise(edges))


def _variant(vocabulary: Vocabulary, word: int, phones: np.ndarray) -> int:
    own, splits = range(*vocabulary.variant_splits[word : word + 2]), vocabulary.phone_splits
    return next(
        v for v in own if np.array_equal(vocabulary.phones[splits[v] : splits[v + 1]], phones)
    )
