"""From words to phones: the lexicon, and optional silence."""

import math

import numpy as np

from combo.common.ragged import expand
from combo.graphs.acceptor import EPSILON, NOWHERE, Acceptor, make_arcs, share_prefix
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import BOUNDARY, SILENCE, Vocabulary


def spell_out(words: Acceptor, vocabulary: Vocabulary) -> Acceptor:
    """Replace the words that leave each state by a prefix tree of their pronunciations.

    A word's number rides on its last phone.
    """
    is_word = words.arcs["label"] >= 0
    parts, spelled = [words.arcs[~is_word]], words.arcs[is_word]
    chosen, variants = expand(vocabulary.variant_splits, spelled["label"])
    paths = spelled[chosen]  # their sources and scores move along as phones are laid down
    paths["word"] = paths["label"]
    paths["other"] = vocabulary.variant_scores[variants]
    paths["score"] += paths["other"]
    position, last = vocabulary.phone_splits[variants], vocabulary.phone_splits[variants + 1] - 1
    num_states = words.num_states
    while len(paths):
        paths["label"] = vocabulary.phones[position]
        goes_on = position < last
        parts.append(paths[~goes_on])
        paths, position, last = paths[goes_on], position[goes_on] + 1, last[goes_on]
        nodes, examples, scores = share_prefix(paths["source"], paths["label"], paths["score"])
        sources, labels = paths["source"][examples], paths["label"][examples]
        targets = num_states + np.arange(len(examples))
        parts.append(make_arcs(sources, target=targets, label=labels, score=scores))
        paths["source"] = targets[nodes]
        paths["score"] -= scores[nodes]
        num_states += len(examples)
    return Acceptor(np.concatenate(parts), num_states, words.starts)


def allow_silence(phones: Acceptor, num_junctions: int, probability: float) -> Acceptor:
    """Allow one pause at each state between words, which are the first ``num_junctions``."""
    if not probability:
        return phones
    arcs, shift = phones.arcs.copy(), phones.num_states
    arcs["target"][arcs["word"] > 0] += (
        shift  # a word ends in a copy of its state, before the choice
    )
    direct = arcs[arcs["source"] < num_junctions]
    direct["source"] += shift
    for name in ("score", "other"):
        direct[name] += math.log1p(-probability)
    junctions, score = np.arange(num_junctions), math.log(probability)
    pauses = make_arcs(junctions + shift, target=junctions, label=SILENCE, score=score, other=score)
    arcs = np.concatenate([arcs, direct, pauses])
    return Acceptor(arcs, shift + num_junctions, phones.starts + shift)


def allow_silence_by_word(
    phones: Acceptor, num_junctions: int, probabilities: np.ndarray
) -> Acceptor:
    """The same with a probability after each word. That of no word is for the utterance's start."""
    arcs, shift = phones.arcs, phones.num_states
    starts = shift + num_junctions + np.arange(len(phones.starts))
    arcs = np.concatenate([arcs, make_arcs(starts, target=phones.starts, label=EPSILON)])
    chooses = (arcs["word"] > 0) | (arcs["source"] >= starts[0])
    chooses &= probabilities[arcs["word"]] > 0
    pausing = arcs[chooses]
    pausing["target"] += shift  # a copy of the state, which only a pause leaves
    for name in ("score", "other"):
        pausing[name] += np.log(probabilities[pausing["word"]])
        arcs[name][chooses] += np.log1p(-probabilities[pausing["word"]])
    junctions = np.arange(num_junctions)
    pauses = make_arcs(junctions + shift, target=junctions, label=SILENCE)
    return Acceptor(np.concatenate([arcs, pausing, pauses]), int(starts[-1]) + 1, starts)


def pad_end(phones: Acceptor, count: int) -> Acceptor:
    """End every path with ``count`` boundary phones, as right context for its last ones."""
    for _ in range(count):
        arcs = phones.arcs.copy()
        ends = np.flatnonzero(arcs["label"] == FINAL)
        states = phones.num_states + np.arange(len(ends))
        arcs["target"][ends], arcs["label"][ends] = states, BOUNDARY
        arcs = np.concatenate([arcs, make_arcs(states, target=NOWHERE, label=FINAL)])
        phones = Acceptor(arcs, phones.num_states + len(ends), phones.starts)
    return phones
