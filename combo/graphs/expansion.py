"""From phones in context to HMM states."""

import numpy as np

from combo.graphs.acceptor import EPSILON, Acceptor, join_arcs, make_arcs, share_prefix
from combo.graphs.config import Topology
from combo.graphs.hmm import OUTSIDE, Hmm, moves
from combo.graphs.tree import Tree


def expand_hmms(phones: Acceptor, windows: np.ndarray, hmm: Hmm, tree: Tree) -> Acceptor:
    """Replace each phone's arc by its HMM. An epsilon leaves it, with the arc's word.

    The arcs of one state differ only in right context, and share their HMM states for as long
    as their tied states agree.
    """
    labels = phones.arcs["label"]
    parts, num_states = [phones.arcs[labels < 0]], phones.num_states
    for chosen in (hmm.is_speech(labels), ~hmm.is_speech(labels) & (labels >= 0)):
        if chosen.any():
            made, num_states = _expand_hmms(
                phones.arcs.compress(chosen), windows[chosen], hmm, tree, num_states
            )
            parts += made
    return Acceptor(join_arcs(parts), num_states, phones.starts)


def _depths(topology: Topology) -> list[int]:
    """For each state, the highest distribution that a path may have used by then."""
    depths = list(topology.distributions)
    for _ in depths:
        for source, target in moves(topology):
            if OUTSIDE not in (source, target):
                depths[target] = max(depths[target], depths[source])
    return depths


def _expand_hmms(
    phones: np.ndarray, windows: np.ndarray, hmm: Hmm, tree: Tree, num_states: int
) -> tuple[list[np.ndarray], int]:
    """Expand arcs that have one topology, numbering new states from ``num_states``."""
    topology = hmm.topology(phones["label"][0])
    depths = _depths(topology)
    tied, levels, parents = [], [], phones["source"]
    for distribution in range(max(depths) + 1):
        tied.append(tree.tied_states(windows, np.full(len(phones), distribution)))
        levels.append(share_prefix(parents, tied[-1], phones["score"]))
        parents = levels[-1][0]
    firsts = num_states + np.cumsum([0, *(len(levels[depth][1]) for depth in depths)])

    def place(state: int, arcs: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Where these arcs are in an HMM state, and how much of their score is paid by then."""
        nodes, _, scores = levels[depths[state]]
        return firsts[state] + nodes[arcs], scores[nodes[arcs]]

    parts = []
    for number, (source, target) in enumerate(moves(topology)):
        chosen = slice(None) if target == OUTSIDE else levels[depths[target]][1]
        arcs = phones if isinstance(chosen, slice) else phones.take(chosen)
        transitions = hmm.entries[arcs["label"]] + number
        cost = hmm.config.transition_scale * hmm.log_probabilities[transitions]
        start, paid = (arcs["source"], 0.0) if source == OUTSIDE else place(source, chosen)
        if target == OUTSIDE:
            end, due = arcs["target"], arcs["score"]
            columns = {"label": EPSILON, "word": arcs["word"], "other": arcs["other"] + cost}
        else:
            end, due = place(target, chosen)
            labels = tied[topology.distributions[target]][chosen]
            columns = {"label": labels, "transition": transitions, "other": cost}
        parts.append(make_arcs(start, target=end, score=due - paid + cost, **columns))
    return parts, int(firsts[-1])
