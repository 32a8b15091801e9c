"""The CTC topology, which takes the place of C and H for a model that emits letters and blanks.

Graves, Fernández, Gomez and Schmidhuber, "Connectionist temporal classification". A path gives a
token at each step, and it reads as the text that is left when repeats are joined, blanks are
dropped, and words are parted at the delimiters. :func:`expand_ctc` gives a sentence exactly the
paths that read as it, each once. So a blank must stand between equal letters, even of two words,
and any model that has a delimiter needs at least one between words.

The phones are letters. Tied state ``n`` is that of base phone ``n``: the pause's is the blank, and
spoken noise's is a wildcard for any letter. Any delimiter has one more, after the last letter's.
"""

from dataclasses import dataclass, replace

import numpy as np

from combo.common.storable import storable
from combo.config.topology import HmmConfig, Topology
from combo.graphs.fsa import EPSILON, FINAL, Acceptor, join_arcs, make_arcs, remove_epsilons
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import (
    BEGINS_WORD,
    BOUNDARY,
    ENDS_WORD,
    FILLER,
    PAUSE,
    POSITIONS,
    SILENCE,
)

BLANK, WILDCARD = PAUSE, FILLER  # These are tied states.

_UNKNOWN_WORD = FILLER * POSITIONS | BEGINS_WORD | ENDS_WORD  # This is its only phone.


@storable
@dataclass(frozen=True)
class CtcHmm(Hmm):
    """The transitions of a CTC model, which cost nothing and only tell where each phone begins.

    A letter begins at its first step. A pause begins at the first blank or delimiter after a word,
    and a blank inside a word counts as a pause that goes on. Pauses are the topology's own, so the
    lexicon allows none.
    """

    has_delimiter: bool = False

    @staticmethod
    def of(inventory: list[str], has_delimiter: bool) -> "CtcHmm":
        """Return the topology for these base phones: the pause, spoken noise and the letters."""
        one_state = Topology([[0, 1]], [0])
        config = HmmConfig(one_state, one_state, silence_probability=0.0, transition_scale=0.0)
        hmm = Hmm.untrained(config, inventory)
        return CtcHmm(config, inventory, np.zeros(hmm.num_transitions), has_delimiter)

    @property
    def pause_states(self) -> list[int]:
        """Return the tied states that may stand between words: the blank, and any delimiter."""
        return [BLANK, len(self.inventory)] if self.has_delimiter else [BLANK]

    def tree(self) -> Tree:
        """Return the tree that tells which tied states each base phone has."""
        roots = np.full((len(self.inventory), len(self.pause_states)), -1)
        roots[:, 0], roots[PAUSE] = np.arange(len(self.inventory)), self.pause_states
        nodes = np.array([(0, LEAF, state, state) for state in range(roots.max() + 1)])
        return Tree(0, roots, nodes, np.zeros((0, self.num_phones), bool))


def expand_ctc(phones: Acceptor, hmm: CtcHmm) -> Acceptor:
    """Return the acceptor of tied states, with no epsilons, for one of letters without pauses.

    Each old state becomes several, which a path passes in this order:

    - It ``arrives`` from a letter, or ``starts``. Only these two may back off.
    - It ``waits`` in blanks for a delimiter, if the state lies between words and there is one.
    - It ``rests`` in blanks, and between words in further delimiters too.
    - It ``leaves`` by the next letter, or ends.

    The steps of a letter are spent in one more state, which the arcs that have the same letter and
    target share. As the paths of a prefix tree part only on a letter, few are active in a blank.
    """
    arcs, labels, size = phones.arcs, phones.arcs["label"], phones.num_states
    leaves, arrives, starts, waits, rests = (size * index for index in range(5))
    letters, ends = (arcs.compress(kept) for kept in (labels > SILENCE, labels == FINAL))
    backoffs = arcs.compress((labels == EPSILON) | (labels == BOUNDARY))
    backoffs["label"] = EPSILON
    between = np.union1d(letters["source"][letters["label"] & BEGINS_WORD > 0], ends["source"])
    inside = np.setdiff1d(letters["source"], between)

    def pausing(sources: np.ndarray, targets: np.ndarray, state: int, begins: bool) -> np.ndarray:
        transition = hmm.entries[SILENCE] + (not begins)
        return make_arcs(sources, target=targets, label=state, transition=transition)

    def passing(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return make_arcs(sources, target=targets, label=EPSILON)

    parts = [ends, _moved(backoffs, arrives, arrives), _moved(backoffs, starts, starts)]
    parts += [
        passing(arrives + inside, leaves + inside),
        pausing(arrives + inside, rests + inside, BLANK, begins=False),
        pausing(rests + inside, rests + inside, BLANK, begins=False),
        passing(rests + inside, leaves + inside),
        passing(starts + between, leaves + between),
        passing(rests + between, leaves + between),
    ]
    for state in hmm.pause_states:
        parts.append(pausing(starts + between, rests + between, state, begins=True))
        parts.append(pausing(rests + between, rests + between, state, begins=False))
    if hmm.has_delimiter:
        for before in (arrives, waits):
            parts.append(_moved(ends, before, 0))
            for after, state in zip((waits, rests), hmm.pause_states, strict=True):
                parts.append(pausing(before + between, after + between, state, before == arrives))
    else:
        parts.append(passing(arrives + between, leaves + between))
        parts.append(pausing(arrives + between, rests + between, BLANK, begins=True))

    letter_arcs, last_letters = _letter_arcs(letters, hmm, arrives, first_state=5 * size)
    expanded = Acceptor(join_arcs(parts + letter_arcs), len(last_letters), starts + phones.starts)
    arcs = remove_epsilons(expanded).arcs
    is_repeat = hmm.begins_phone[arcs["transition"]] & (arcs["label"] != FINAL)
    is_repeat &= arcs["label"] == last_letters[arcs["source"]]
    return replace(expanded, arcs=arcs.compress(~is_repeat))


def _letter_arcs(
    letters: np.ndarray, hmm: CtcHmm, arrives: int, first_state: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the arcs into, within and out of the states of letters, from ``first_state`` on.

    The unknown word is any run of letters, so its wildcard may come again after blanks.

    Returns:
        Those arcs, and the tied state that each state of the whole result repeats, or ``EPSILON``.
    """
    keys = letters["target"].astype(np.int64) * hmm.num_phones + letters["label"]
    keys, numbers = np.unique(keys, return_inverse=True)
    targets, phones = np.divmod(keys, hmm.num_phones)
    states, goes_on = first_state + np.arange(len(keys)), hmm.entries[phones] + 1
    entering = letters.copy()
    entering["target"], entering["transition"] = states[numbers], hmm.entries[letters["label"]]
    entering["label"] //= POSITIONS
    parts = [
        entering,
        make_arcs(states, target=states, label=phones // POSITIONS, transition=goes_on),
        make_arcs(states, target=arrives + targets, label=EPSILON),
    ]
    unknown, transition = states[phones == _UNKNOWN_WORD], hmm.entries[_UNKNOWN_WORD] + 1
    gaps = first_state + len(keys) + np.arange(len(unknown))
    for source, target, state in [
        (unknown, gaps, BLANK),
        (gaps, gaps, BLANK),
        (gaps, unknown, WILDCARD),
    ]:
        parts.append(make_arcs(source, target=target, label=state, transition=transition))
    repeated = np.full(first_state + len(keys) + len(gaps), EPSILON)
    repeated[states] = phones // POSITIONS
    return parts, repeated


def _moved(arcs: np.ndarray, source_offset: int, target_offset: int) -> np.ndarray:
    """Return a copy of some arcs, between other copies of their states."""
    arcs = arcs.copy()
    arcs["source"] += source_offset
    arcs["target"] += target_offset
    return arcs
