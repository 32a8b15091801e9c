"""The probabilities of pronunciations, and of a pause after each word, from forced alignments.

They are those of Kaldi's ``lexiconp_silprob.txt``, without its corrections for the next word.
"""

from dataclasses import replace

import numpy as np

from combo.common.ragged import rows_of
from combo.graphs.vocabulary import NO_WORD, SILENCE, Vocabulary
from combo.system.alignment import by_utterance
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, Trainer

_PRIOR_WORDS = 2.0  # worth of pull towards the rate of pauses after all words


def train_lexicon(
    trainer: Trainer, vocabulary: Vocabulary, model: AcousticModel, aligned: Aligned
) -> Vocabulary:
    """``aligned`` holds best paths. A word's likeliest pronunciation has the probability one."""
    paths = by_utterance(aligned.alignments, trainer.data)
    counts = np.exp(vocabulary.variant_scores)  # the lexicon's own count as one word
    chances, pauses = np.zeros((2, len(vocabulary.words)))
    for utterance in trainer.data.utterances:
        path = paths[utterance.id].transitions
        phones = model.hmm.transitions.phone[path[model.hmm.begins_phone[path]]]
        previous, said = NO_WORD, iter(vocabulary.encode(utterance.words))
        while len(phones):
            if phones[0] == SILENCE:
                pauses[previous] += len(phones) > 1  # the last says nothing of the last word
                phones = phones[1:]
                continue
            chances[previous] += 1
            previous = next(said)
            variant, size = _variant(vocabulary, previous, phones)
            counts[variant] += 1
            phones = phones[size:]
    rate = (pauses[1:].sum() + 1) / (chances[1:].sum() + 2)
    owners, highest = rows_of(vocabulary.variant_splits), np.zeros(len(vocabulary.words))
    np.maximum.at(highest, owners, counts)
    scores = np.log(counts / highest[owners])
    if not model.hmm.config.silence_probability:
        return replace(vocabulary, variant_scores=scores)
    pauses = (pauses + _PRIOR_WORDS * rate) / (chances + _PRIOR_WORDS)
    return replace(vocabulary, variant_scores=scores, pauses=pauses)


def _variant(vocabulary: Vocabulary, word: int, phones: np.ndarray) -> tuple[int, int]:
    """The pronunciation of ``word`` with which ``phones`` begin, and its length."""
    for variant in range(*vocabulary.variant_splits[word : word + 2]):
        own = vocabulary.phones[slice(*vocabulary.phone_splits[variant : variant + 2])]
        if np.array_equal(own, phones[: len(own)]):
            return variant, len(own)
    raise AssertionError("An alignment follows the pronunciations of its transcript.")
