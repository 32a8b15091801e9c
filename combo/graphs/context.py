"""From phones to phones in context, across word boundaries.

An arc that reads a phone stands for the phone ``context`` places earlier, whose right context is
then known. A word's number waits with its last phone: it leaves on the arc just before the one
that stands for that phone.
"""

import numpy as np

from combo.common.jit import kernel
from combo.graphs.acceptor import EPSILON, Acceptor
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import BOUNDARY, NO_WORD

_PHONE_BITS = 15


def add_context(phones: Acceptor, context: int) -> tuple[Acceptor, np.ndarray]:
    """The acceptor whose states remember phones, and each arc's window, (arcs, 2 * context + 1).

    ``context`` is 1 or 2. Labels become the windows' centres.
    """
    arcs, histories = _expand(*phones.by_source(), phones.starts.astype(np.int64), context)
    shifts = _PHONE_BITS * np.arange(2 * context)[::-1]
    remembered = (histories[:, None] >> shifts & (1 << _PHONE_BITS) - 1).astype(np.int16)
    windows = np.column_stack([remembered[arcs["source"]], arcs["label"].astype(np.int16)])
    centres = np.where(windows[:, context] == BOUNDARY, EPSILON, windows[:, context])
    arcs["label"] = np.where(arcs["label"] < 0, arcs["label"], centres)
    return Acceptor(arcs, len(histories), np.arange(len(phones.starts))), windows


@kernel
def _expand(
    arcs: np.ndarray, splits: np.ndarray, starts: np.ndarray, context: int
) -> tuple[np.ndarray, np.ndarray]:
    mask = (1 << 2 * context * _PHONE_BITS) - 1
    states = [(start, BOUNDARY + 0, NO_WORD + 0) for start in starts]  # with history, waiting word
    numbers = {state: number for number, state in enumerate(states)}
    result, count, source = np.empty_like(arcs), 0, 0
    while source < len(states):
        state, history, waiting = states[source]
        for arc in arcs[splits[state] : splits[state + 1]]:
            if count == len(result):
                grown = np.empty(2 * count, arcs.dtype)
                grown[:count] = result
                result = grown
            result[count] = arc
            made, count = result[count], count + 1
            made.source = source
            if arc.label == FINAL:
                continue
            target = (np.int64(arc.target), history, waiting)
            if arc.label != EPSILON:
                longer = (history << _PHONE_BITS | arc.label) & mask
                target = (np.int64(arc.target), longer, np.int64(arc.word if context > 1 else 0))
                made.word = waiting if context > 1 else arc.word
            made.target = numbers.setdefault(target, len(states))
            if made.target == len(states):
                states.append(target)
        source += 1
    return result[:count], np.array([history for _, history, _ in states])
