"""The phonetic decision tree, from a phone in context and one of its distributions to a tied state.

This is Kaldi's ``tree``, a ``ContextDependency``: a distribution is its pdf-class, and a tied state
its pdf-id. The four positions of a phone in a word share their roots, and questions may tell them
apart. ``combo.training.tree_building`` grows the tree.

Phones that differ only in their diacritics, such as the tones of a vowel, are a *family*. They may
share roots too, and they suggest questions.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combo.common.jit import kernel
from combo.common.storable import storable
from combo.graphs.hmm import Hmm
from combo.graphs.vocabulary import BOUNDARY, POSITIONS, SILENCE
from combo.language.spelling import DIACRITIC

LEAF = -1  # in place of a node's question


@storable
@dataclass(frozen=True, eq=False)
class Tree:
    """A binary decision tree for each distribution of each base phone, all in one table of nodes.

    A row of ``nodes`` is (offset from the centre, question, node if yes, node if no), and asks
    whether the phone at that offset is in the question's set. A leaf is (0, LEAF, tied state, tied
    state).
    """

    context: int  # phones seen on either side: 0 for monophones, 1 triphones, 2 quinphones
    roots: np.ndarray  # (base phones, distributions): a node, or -1 where there is none
    nodes: np.ndarray  # (nodes, 4)
    questions: np.ndarray  # (questions, phones) bool

    @staticmethod
    def monophone(hmm: Hmm, families: np.ndarray | None = None) -> "Tree":
        """Return a tree with one tied state for each distribution of each base phone.

        With ``families``, as :func:`phone_families` gives them, a family shares its tied states.
        """
        bases = np.arange(len(hmm.inventory))
        families = bases if families is None else families
        phones = range(0, hmm.num_phones, POSITIONS)
        sizes = np.array([max(hmm.topology(phone).distributions) + 1 for phone in phones])
        exists = (np.arange(sizes.max()) < sizes[:, None]) & (families == bases)[:, None]
        roots = np.where(exists, exists.cumsum().reshape(exists.shape) - 1, -1)
        nodes = np.array([(0, LEAF, state, state) for state in range(exists.sum())])
        return Tree(0, roots[families], nodes, np.zeros((0, hmm.num_phones), bool))

    @property
    def num_states(self) -> int:
        """Return the number of tied states."""
        return int(self.nodes[self.nodes[:, 1] == LEAF, 2].max()) + 1

    def states_by_phone(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all pairs of a base phone and a tied state under its roots, as sorted columns."""
        bases, nodes = np.nonzero(self.roots >= 0)[0], self.nodes[self.roots[self.roots >= 0]]
        pairs = []
        while len(nodes):
            is_leaf = nodes[:, 1] == LEAF
            pairs.append(np.stack([bases[is_leaf], nodes[is_leaf, 2]], axis=1))
            nodes, bases = self.nodes[nodes[~is_leaf, 2:].ravel()], bases[~is_leaf].repeat(2)
        phones, states = np.unique(np.concatenate(pairs), axis=0).T
        return phones, states

    def base_phones(self) -> np.ndarray:
        """Return the base phone of each tied state: the first, where several share its root."""
        phones, states = self.states_by_phone()
        return phones[np.unique(states, return_index=True)[1]]

    def states_in_any_context(self, phone: int, distribution: int) -> list[int]:
        """Return the tied states that one of a phone's distributions can have, in order."""
        pending, states = [self.roots[phone // POSITIONS, distribution]], set()
        while pending:
            offset, question, yes, no = self.nodes[pending.pop()].tolist()
            if question == LEAF:
                states.add(yes)
            elif offset == 0:
                pending.append(yes if self.questions[question, phone] else no)
            else:
                pending += [yes, no]
        return sorted(states)

    def tied_states(self, windows: np.ndarray, distributions: np.ndarray) -> np.ndarray:
        """Return the tied state of each phone in context, (n,).

        Args:
            windows: The phones about a centre, (n, width), as wide as the tree's context or wider.
                To a question, the boundary of an utterance is silence.
            distributions: Which of its centre's distributions each row asks for, (n,).
        """
        roots = self.roots[windows[:, windows.shape[1] // 2] // POSITIONS, distributions]
        windows = np.ascontiguousarray(windows, np.int16)
        return _descend(self.nodes, self.questions, roots, windows)


def phone_families(inventory: Sequence[str]) -> np.ndarray:
    """Return, for each base phone, the first that has the same letters under its diacritics.

    >>> phone_families(["a", "b", "á", "à"]).tolist()
    [0, 1, 0, 0]
    """
    firsts: dict[str, int] = {}
    bare = (DIACRITIC.sub("", _decomposed(name)) or name for name in inventory)
    return np.array([firsts.setdefault(name, number) for number, name in enumerate(bare)])


def diacritic_sets(inventory: Sequence[str]) -> list[np.ndarray]:
    """Return masks over the base phones: one for each family of several, and for each diacritic."""
    family = phone_families(inventory)
    marks = [DIACRITIC.findall(_decomposed(name)) for name in inventory]
    by_family = [family == first for first in np.flatnonzero(np.bincount(family) > 1)]
    by_mark = [
        np.array([mark in phone_marks for phone_marks in marks])
        for mark in sorted(set().union(*marks))
    ]
    return by_family + by_mark


@kernel
def _descend(
    nodes: np.ndarray, questions: np.ndarray, roots: np.ndarray, windows: np.ndarray
) -> np.ndarray:
    states = np.empty(len(roots), np.int32)
    centre = windows.shape[1] // 2
    for row, node in enumerate(roots):
        while nodes[node, 1] != LEAF:
            phone = windows[row, centre + nodes[node, 0]]
            answer = questions[nodes[node, 1], SILENCE if phone == BOUNDARY else phone]
            node = nodes[node, 2 if answer else 3]
        states[row] = nodes[node, 2]
    return states


def _decomposed(name: str) -> str:
    return unicodedata.normalize("NFD", name)
