"""One tree whose tied states are the pairs of two trees' states that any context can give."""

import numpy as np

from combo.common.errors import require
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import POSITIONS


def product_tree(first: Tree, second: Tree) -> tuple[Tree, np.ndarray]:
    """The tree, and each of its states as a pair: (tied states, 2).

    ``second`` is grafted on each leaf of ``first``, less the questions that are answered by then.
    """
    require(
        np.array_equal(first.roots >= 0, second.roots >= 0),
        "Trees must have the same phones and topology to be combined.",
    )
    questions = np.concatenate([first.questions, second.questions])
    phone_sets = [sum(1 << phone for phone in np.flatnonzero(row).tolist()) for row in questions]
    trees, everything = (first.nodes.tolist(), second.nodes.tolist()), (1 << questions.shape[1]) - 1
    roots, nodes, pairs = first.roots.copy(), list[list[int]](), dict[tuple[int, ...], int]()
    pending: list[tuple[int, list[int], dict[int, int]]] = []

    def add(places: list[int], possible: dict[int, int]) -> int:
        """A node at these ``places`` in both trees, for the phones possible at each offset."""
        pending.append((len(nodes), places, possible))
        nodes.append([])
        return len(nodes) - 1

    for base, part in np.argwhere(roots >= 0).tolist():
        own = ((1 << POSITIONS) - 1) << POSITIONS * base
        roots[base, part] = add([roots[base, part], second.roots[base, part]], {0: own})
    while pending:
        node, places, possible = pending.pop()
        rows = [tree[place] for tree, place in zip(trees, places, strict=True)]
        side = int(rows[0][1] == LEAF)
        offset, question, *children = rows[side]
        if question == LEAF:
            state = pairs.setdefault((rows[0][2], rows[1][2]), len(pairs))
            nodes[node] = [0, LEAF, state, state]
            continue
        question += side * len(first.questions)
        phones = possible.get(offset, everything)
        answers = [
            ([child, places[1]] if side == 0 else [places[0], child], possible | {offset: left})
            for child, left in zip(
                children,
                (phones & phone_sets[question], phones & ~phone_sets[question]),
                strict=True,
            )
            if left
        ]
        if len(answers) == 1:
            pending.append((node, *answers[0]))
        else:
            nodes[node] = [offset, question, *(add(*answer) for answer in answers)]
    context = max(first.context, second.context)
    return Tree(context, roots, np.array(nodes), questions), np.array(list(pairs))
