"""All the paths within a lattice beam of the best. Only their states are sent to the host."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.jit import kernel
from combo.emissions.decodable import Decodable
from combo.features.frames import Frames
from combo.graphs.graph import pack_arcs
from combo.search.batched import sweep as sweeps
from combo.search.batched.graphs import GraphBatch, StateLabelled, padded_rows
from combo.search.batched.steps import LogSteps, keep_best
from combo.search.config import Pruning
from combo.search.paths import state_scores
from combo.search.trellis import Trellis

CHUNK_FRAMES = 32  # scored at once
_ROUNDING = 0.02  # more than float32 can take from the best path's score at one of its frames


class Tokens(NamedTuple):
    """The states that survive at each frame of an utterance, by frame. The final state is last."""

    frames: np.ndarray
    states: np.ndarray
    acoustic_scores: np.ndarray


def memory(graph: StateLabelled) -> tuple[int, int]:
    """The bytes that an utterance takes for each frame, and besides."""
    for_each_frame, besides = sweeps.memory(graph)
    return for_each_frame + len(graph.labels), besides


def trellises(
    batch: GraphBatch, decodable: Decodable, score: Callable[[Tensor], Tensor], pruning: Pruning
) -> Iterator[Trellis | None]:
    """The device's work is done at once, and the host's as the result is read."""
    rows, is_frame = padded_rows(decodable.lengths, decodable.device)
    values = torch.cat([score(own) for own in rows.split(CHUNK_FRAMES, 1)], dim=1)[is_frame]
    tokens = _surviving_tokens(batch, Frames(values, decodable.lengths), pruning)
    return (_linked(*each, pruning) for each in zip(batch.graphs, tokens, strict=True))


def _surviving_tokens(batch: GraphBatch, scores: Frames, pruning: Pruning) -> Iterator[Tokens]:
    values, device = scores.values, scores.values.device
    steps = LogSteps(batch, keep_best, device)
    sweep = sweeps.Sweep(batch, scores.with_values(values * pruning.acoustic_scale), steps)
    shape = (len(batch.graphs), len(sweep.rows), batch.columns.shape[1])
    kept = torch.empty(shape, dtype=torch.bool, device=device)
    beam, lattice_beam = max(pruning.beam, pruning.retry_beam), pruning.lattice_beam + _ROUNDING
    for frames, forward, through in sweep:
        is_good = through > through.amax(2, keepdim=True) - lattice_beam
        is_good &= forward > forward.amax(2, keepdim=True) - beam
        kept[:, frames] = is_good.transpose(0, 1)

    utterances, times, states = kept.nonzero().unbind(1)
    rows = sweep.rows[times, utterances].clamp_(max=len(values) - 1)
    columns = steps.columns.expand(shape[0], -1)[utterances, states]
    acoustic = values[rows, columns.clamp_(max=values.shape[1] - 1)]
    ends = torch.searchsorted(utterances.contiguous(), torch.arange(1, shape[0], device=device))
    splits = ends.cpu().numpy()
    cells = (times * shape[2] + states).int().cpu().numpy()
    parts = np.split(cells, splits), np.split(acoustic.cpu().numpy(), splits), scores.lengths
    return (_unpadded(*each, shape[2]) for each in zip(*parts, strict=True))


def _unpadded(cells: np.ndarray, acoustic: np.ndarray, length: int, num_states: int) -> Tokens:
    end = np.searchsorted(cells, (length + 1) * num_states)
    frames, states = np.divmod(cells[:end], np.int32(num_states))
    return Tokens(frames, states, np.where(frames < length, acoustic[:end], 0))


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
