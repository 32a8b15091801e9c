"""From phones to phones in context, across word boundaries.

An arc that reads a phone stands for the phone ``context`` places earlier, whose right context is
then known. A word's number waits with its last phone: it leaves on the arc just before the one
that stands for that phone.
"""

from typing import NamedTuple

import numpy as np

from combo.common.jit import kernel
from combo.graphs.acceptor import EPSILON, Acceptor
from combo.graphs.graph import FINAL
from combo.graphs.vocabulary import BOUNDARY, NO_WORD

_PHONE_BITS = 15


class InContext(NamedTuple):
    acceptor: Acceptor  # its labels are the centres of the windows
    windows: np.ndarray  # (arcs, 2 * context + 1) phones
    origins: np.ndarray  # the state from which each state was split


def add_context(phones: Acceptor, context: int) -> InContext:
    """Split states by the phones that lead to them. ``context`` is 1 or 2."""
    arcs, origins, histories = _expand_contexts(
        *phones.by_source(), phones.starts.astype(np.int64), context
    )
    shifts = _PHONE_BITS * np.arange(2 * context)[::-1]
    remembered = (histories[:, None] >> shifts & (1 << _PHONE_BITS) - 1).astype(np.int16)
    windows = np.column_stack([remembered[arcs["source"]], arcs["label"].astype(np.int16)])
    centres = np.where(windows[:, context] == BOUNDARY, EPSILON, windows[:, context])
    arcs["label"] = np.where(arcs["label"] < 0, arcs["label"], centres)
    return InContext(Acceptor(arcs, len(origins), np.arange(len(phones.starts))), windows, origins)


@kernel
def _expand_contexts(
    arcs: np.ndarray, splits: np.ndarray, starts: np.ndarray, context: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Adding 0 widens to int64, so that every state is the same type of tuple.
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
            target = (arc.target + 0, history, waiting)
            if arc.label != EPSILON:
                longer = (history << _PHONE_BITS | arc.label) & mask
                target = (arc.target + 0, longer, arc.word + 0 if context > 1 else NO_WORD)
                made.word = waiting if context > 1 else arc.word
            made.target = numbers.setdefault(target, len(states))
            if made.target == len(states):
                states.append(target)
        source += 1
    table = np.array(states)
    return result[:count], table[:, 0], table[:, 1]
