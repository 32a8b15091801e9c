"""A phone bigram for lattice-free MMI: log probabilities, (phones, phones), or -inf.

Row BOUNDARY starts an utterance, and column BOUNDARY ends it.
"""

import numpy as np

from combo.common.ragged import rows_of
from combo.graphs.acceptor import NOWHERE, Acceptor, make_arcs
from combo.graphs.context import InContext
from combo.graphs.grammar import Grammar
from combo.graphs.graph import FINAL
from combo.graphs.hmm import Hmm
from combo.graphs.vocabulary import BOUNDARY, SILENCE, Vocabulary

_RAREST = 1e-7  # the probability of a word that the unigram lacks


def phone_bigram(unigram: Grammar, vocabulary: Vocabulary, hmm: Hmm) -> np.ndarray:
    """The bigram of the phones in endless text from a word unigram, with pauses.

    It allows every transcript that the vocabulary can spell.
    """
    shares, is_word = np.full(len(vocabulary.words), _RAREST), unigram.labels >= 0
    shares[unigram.labels[is_word]] = np.exp(unigram.scores[is_word])
    sentences = np.exp(unigram.scores[~is_word]).sum()
    words, variants = rows_of(vocabulary.variant_splits), np.exp(vocabulary.variant_scores)
    variants *= shares[words] / np.bincount(words, variants)[words]

    phones, splits = vocabulary.phones, vocabulary.phone_splits
    owners = rows_of(splits)
    inside = np.flatnonzero(owners[:-1] == owners[1:])
    counts = np.zeros((hmm.num_phones, hmm.num_phones))
    np.add.at(counts, (phones[inside], phones[inside + 1]), variants[owners[inside]])
    firsts, lasts = (
        np.bincount(phones[places], variants, len(counts))
        for places in (splits[:-1], splits[1:] - 1)
    )
    firsts[BOUNDARY] = lasts[BOUNDARY] = sentences
    pause = hmm.config.silence_probability
    counts += (1 - pause) * np.outer(lasts, firsts) / firsts.sum()
    counts[:, SILENCE] += pause * lasts
    counts[SILENCE] += pause * firsts
    counts[BOUNDARY, BOUNDARY] = 0
    with np.errstate(divide="ignore"):
        return np.log(counts / counts.sum(1, keepdims=True).clip(1e-300))


def bigram_acceptor(bigram: np.ndarray) -> Acceptor:
    """A state for each phone, which is the last one read."""
    previous, phones = np.nonzero(np.isfinite(bigram))
    ends = phones == BOUNDARY
    targets, labels = np.where(ends, NOWHERE, phones), np.where(ends, FINAL, phones)
    arcs = make_arcs(previous, target=targets, label=labels, score=bigram[previous, phones])
    return Acceptor(arcs, len(bigram), np.array([BOUNDARY]))


def weigh_phones(phones: InContext, bigram: np.ndarray) -> None:
    """Replace the scores of transcripts' phones by the bigram's."""
    arcs, (previous, read) = phones.acceptor.arcs, phones.windows[:, -2:].T
    is_phone = (read >= 0) & ((read != BOUNDARY) | (previous != BOUNDARY))
    arcs["score"], arcs["other"] = np.where(is_phone, bigram[previous, read], 0), 0
