"""All the paths within a lattice beam of the best. Only their states are sent to the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from combo.common.device import upload
from combo.common.jit import kernel
from combo.features.frames import Frames
from combo.graphs.graph import pack_arcs
from combo.search.batched import sweep as sweeps
from combo.search.batched.graphs import GraphBatch, StateLabelled
from combo.search.config import Pruning
from combo.search.paths import state_scores
from combo.search.trellis import Trellis

_ROUNDING = 0.02  # more than float32 can take from the best path's score at one of its frames


class Tokens(NamedTuple):
    """The states that survive at each frame of an utterance, by frame. The final state is last."""

    frames: np.ndarray
    states: np.ndarray
    acoustic_scores: np.ndarray


def beam_memory(graph: StateLabelled) -> tuple[int, int]:
    """Return the bytes that an utterance takes for each frame, and besides."""
    return sweeps.memory(graph, is_kept=True)


def beam_trellises(batch: GraphBatch, scores: Frames, pruning: Pruning) -> Iterator[Trellis | None]:
    """Do the device's work at once, and the host's as the result is read.

    ``scores`` has the columns of ``batch``.
    """
    tokens = _surviving_tokens(batch, scores, pruning)
    return (_linked(*each, pruning) for each in zip(batch.graphs, tokens, strict=True))


def _surviving_tokens(batch: GraphBatch, scores: Frames, pruning: Pruning) -> Iterator[Tokens]:
    values, num_states = scores.values, batch.columns.shape[1]
    scaled = scores.with_values(values * pruning.acoustic_scale)
    forward, through, _ = sweeps.forward_backward(batch, scaled, summed=False)
    kept = through > -pruning.lattice_beam - _ROUNDING
    kept &= forward > -max(pruning.beam, pruning.retry_beam)

    rows, states = kept.nonzero().unbind(1)
    frame_splits = upload(scores.splits, values.device)
    utterances = torch.searchsorted(frame_splits, rows.contiguous(), right=True) - 1
    columns = upload(batch.columns, values.device).expand(len(batch.graphs), -1)
    acoustic = values[rows, columns[utterances, states].long()].cpu().numpy()
    cells = ((rows - frame_splits[utterances]) * num_states + states).int().cpu().numpy()
    ends = torch.searchsorted(rows.contiguous(), frame_splits[1:-1]).cpu().numpy()
    parts = np.split(cells, ends), np.split(acoustic, ends), scores.lengths, batch.finals
    return (_tokens(*each, num_states) for each in zip(*parts, strict=True))


def _tokens(
    cells: np.ndarray, acoustic: np.ndarray, length: int, final: int, num_states: int
) -> Tokens:
    cells = np.append(cells, np.int32(length * num_states + final))
    return Tokens(*np.divmod(cells, np.int32(num_states)), np.append(acoustic, np.float32(0)))


def _linked(graph: StateLabelled, tokens: Tokens, pruning: Pruning) -> Trellis | None:
    """The trellis of the arcs between ``tokens``, or ``None`` if they hold no whole path."""
    fsa = graph.fsa
    sources, targets, arcs = _link(fsa.splits, fsa.targets, tokens.frames, tokens.states)
    if not len(arcs) or fsa.targets[arcs[-1]] != fsa.num_states - 1:
        return None
    trellis = Trellis(
        pack_arcs(sources, targets + 1, fsa.labels[arcs], fsa.scores[arcs]),
        graph.graph_arcs[arcs],
        tokens.frames[targets],
        tokens.acoustic_scores[targets],
    )
    return within_beam(trellis, pruning)


def within_beam(trellis: Trellis, pruning: Pruning) -> Trellis | None:
    """The arcs on paths within the lattice beam of the best, or ``None`` if there is no path."""
    scores = trellis.weighted(pruning.acoustic_scale)
    forward, backward = state_scores(trellis, scores, summed=False)
    through = forward[trellis.sources] + scores + backward[trellis.targets]
    kept = np.flatnonzero(through > forward[-1] - pruning.lattice_beam - 1e-6)
    return trellis.subset(kept) if len(kept) else None


@kernel
def _link(
    splits: np.ndarray, targets: np.ndarray, frames: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each link's source, target token and arc. Source 0 is the start, and then come the tokens."""
    room = np.int64(splits[1])
    for state in states:
        room += splits[state + 1] - splits[state]
    links, count = np.empty((3, room), np.int32), 0
    latest, ahead = np.full(len(splits), -1), 0  # state -> its last token, up to the next frame
    for token in range(-1, len(states)):
        frame, state = (frames[token], states[token]) if token >= 0 else (-1, 0)
        while ahead < len(states) and frames[ahead] <= frame + 1:
            latest[states[ahead]] = ahead
            ahead += 1
        for arc in range(splits[state], splits[state + 1]):
            target = latest[targets[arc]]
            if target >= 0 and frames[target] == frame + 1:
                links[0, count], links[1, count], links[2, count] = token + 1, target, arc
                count += 1
    return links[0, :count], links[1, :count], links[2, :count]
