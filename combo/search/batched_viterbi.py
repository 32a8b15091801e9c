"""Search of graphs that are small enough to follow every path, such as transcripts."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import budget, upload
from combo.common.jit import kernel
from combo.common.operators import Operator
from combo.config.decoding import Pruning
from combo.emissions.base import Decodable
from combo.emissions.chosen_states import score_chosen, state_bytes
from combo.features.frames import Frames, padded_rows
from combo.graphs.fsa import Graph, check_labels, pack_arcs
from combo.search import batched_forward_backward as sweeps
from combo.search.batched_graphs import (
    GraphBatch,
    SortedArcs,
    StateLabelled,
    groups_that_fit,
    search_kernels,
    state_labelled,
)
from combo.search.lattice import Trellis, state_scores

# --- Viterbi alignment: the one best path of each graph, by back-pointers of a byte each.
#
# After an utterance's last frame, its path takes a final arc and waits in the final state.

_CHUNK_FRAMES = 32  # after each of which the best score is taken off all
_MAX_ENTERING = 16  # arcs into a state; the tensor code pads every state to the most that any has


def suits_back_pointers(graphs: Sequence[StateLabelled]) -> bool:
    return all(graph.most_entering <= _MAX_ENTERING for graph in graphs)


def best_path_memory(graph: StateLabelled) -> tuple[int, int]:
    """Return the bytes that an utterance takes for each frame, and besides."""
    states = len(graph.labels)
    besides = states * (24 * _CHUNK_FRAMES + 24 * graph.most_entering + 100)
    return states + 8 * len(graph.tied_states) + 64, besides


def best_path_trellises(
    batch: GraphBatch, scores: Frames, pruning: Pruning
) -> Iterator[Trellis | None]:
    """Do the device's work at once, and the host's as the result is read.

    ``scores`` has the columns of ``batch``, and is used up.
    """
    device, scale = scores.values.device, np.float32(pruning.acoustic_scale)
    graphs = batch.on(device)
    entering, order = graphs.entering()
    path, emitted, lags = VITERBI(
        scores.values.mul_(float(scale)),
        upload(scores.splits, device),
        graphs.columns,
        graphs.finals,
        list(entering),
        int(scores.lengths.max()),
        _CHUNK_FRAMES,
    )
    arcs = order.index_select(0, path.flatten()).view_as(path).int().cpu().numpy()
    arcs -= batch.arc_splits[:-1, None]
    is_found = lags.cpu().numpy() < max(pruning.beam, pruning.retry_beam)
    found = zip(batch.graphs, scores.lengths + 1, arcs, emitted.cpu().numpy() / scale, strict=True)
    return (
        _chain(graph, own_arcs[:length], acoustic[:length]) if has_path else None
        for (graph, length, own_arcs, acoustic), has_path in zip(found, is_found, strict=True)
    )


def _chain(graph: StateLabelled, path: np.ndarray, acoustic: np.ndarray) -> Trellis:
    arcs, frames = graph.fsa.arcs.take(path, axis=0), np.arange(len(path), dtype=np.int32)
    arcs[:, 0], arcs[:, 1] = frames, frames + 1
    return Trellis(arcs, graph.graph_arcs[path], frames, acoustic)


def _viterbi(
    table: Tensor,
    frame_splits: Tensor,
    columns: Tensor,
    finals: Tensor,
    entering: Sequence[Tensor],
    longest: int,
    chunk_frames: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find the best paths.

    Returns:
        The arc of each path at each frame and then its final arc, as places in ``entering``:
        (utterances, longest + 1). The emission's score at each of those. And how far each path ever
        was behind its frame's best state. With no path, these are zeros, zeros and inf.
    """
    arcs = SortedArcs(*entering)
    viterbi = _Viterbi(columns, finals, arcs)
    rows, is_frame = padded_rows(frame_splits, longest + 1)
    pointers, leaders, has_path = viterbi.forward(table, rows, is_frame, chunk_frames)
    path = viterbi.trace_back(pointers)

    is_frame &= has_path[:, None]
    own_columns = columns.flatten()[arcs.states[path].long()].clamp_(max=table.shape[1] - 1)
    emitted = table[rows, own_columns.long()].masked_fill_(~is_frame, 0)
    lags = leaders - (arcs.scores[path].double() + emitted).cumsum(1)
    lags = lags.masked_fill_(~is_frame, 0).amax(1).masked_fill_(~has_path, math.inf)
    is_step = torch.cat([has_path[:, None], is_frame[:, :-1]], dim=1)
    return (path * is_step).int(), emitted, lags.to(table)


class _Viterbi:
    """The arcs into each state of the batch lie in slots. Empty ones repeat arc 0, at -inf."""

    def __init__(self, columns: Tensor, finals: Tensor, arcs: SortedArcs) -> None:
        self.columns = columns.long()
        self.starts = columns.shape[1] * torch.arange(len(columns), device=columns.device)
        self.finals = self.starts + finals

        counts = arcs.splits.diff()
        slots = torch.arange(int(counts.max()), device=columns.device)[:, None]
        self.entering = (arcs.splits[:-1] + slots) * (slots < counts)
        self.sources = arcs.far_states(columns.shape[1])[self.entering]
        self.scores = arcs.scores[self.entering].masked_fill_(slots >= counts, -math.inf)

    def forward(
        self, table: Tensor, rows: Tensor, is_frame: Tensor, chunk_frames: int
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """Return the best slots by chunks, each frame's best score, and who has a path."""
        padding = nn.functional.pad(torch.full_like(table[0], -math.inf), (0, 1))
        last = torch.full_like(self.scores[0], -math.inf).index_fill_(0, self.starts, 0)
        pointers, leaders, taken_off = [], [], last.new_zeros(len(rows), dtype=torch.float64)
        candidates, best = torch.empty_like(self.scores), torch.empty_like(last)
        chunks = rows.split(chunk_frames, 1), is_frame.T[:, :, None].split(chunk_frames)
        for own, is_real in zip(*chunks, strict=True):
            scores = nn.functional.pad(table[own], (0, 1), value=-math.inf).transpose(0, 1)
            columns = self.columns.expand(len(scores), -1, -1)
            chunk = torch.where(is_real, scores, padding).gather(2, columns).contiguous()
            slots = torch.empty_like(chunk.flatten(1), dtype=torch.int64)
            for emitted, slot in zip(chunk.flatten(1), slots, strict=True):
                torch.take(last, self.sources, out=candidates)
                torch.max(candidates.add_(self.scores), 0, out=(best, slot))
                last = emitted.add_(best)
            pointers.append(slots.byte())
            # Scores stay small, and so precise, if each chunk starts from a best of zero.
            peaks = chunk.amax(2)
            leaders.append(peaks + taken_off)
            peak = peaks[-1].nan_to_num(neginf=0.0)
            last, taken_off = (chunk[-1] - peak[:, None]).flatten(), taken_off + peak
        return pointers, torch.cat(leaders).T, last[self.finals] > -math.inf

    def trace_back(self, pointers: list[Tensor]) -> Tensor:
        """Return each path's arc at each frame: (utterances, frames). ``pointers`` is used up."""
        state, arcs = self.finals, []
        while pointers:
            slots, visited = pointers.pop().long(), []
            for previous in reversed(self.sources.gather(0, slots).unbind()):
                visited.append(state)
                state = previous.take(state)
            states = torch.stack(visited[::-1])
            arcs.append(self.entering[slots.gather(1, states), states])
        return torch.cat(arcs[::-1]).T


VITERBI = Operator(
    "viterbi(Tensor table, Tensor frame_splits, Tensor columns, Tensor finals, Tensor[] entering, "
    "int longest, int chunk_frames) -> (Tensor, Tensor, Tensor)",
    _viterbi,
    search_kernels,
    width=lambda table, frame_splits, columns, *_: columns.shape[1],
    tolerance=0.05,  # of a lag. The paths must be the same
)


# --- All the paths within a lattice beam of the best. Only their states are sent to the host.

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


# --- Search of graphs that are small enough to follow every path, such as transcripts.

_MAX_CELLS = 2**27  # frames times states, of one utterance


def is_small(graph: Graph, length: int, pruning: Pruning) -> bool:
    """Whether a beam search might keep all its states, and memory hold them at every frame."""
    return graph.num_states <= pruning.max_active and 0 < length * graph.num_states <= _MAX_CELLS


def search(graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning) -> list[Trellis | None]:
    """Every path is followed, since a beam would save nothing.

    But a path that falls further behind than even the retry beam allows is dropped, so that a
    wrong transcript fails as it does in a beam search.
    """
    labelled, streams = [state_labelled(graph) for graph in graphs], decodable.mixtures()
    wants_one = not pruning.lattice_beam and suits_back_pointers(labelled)
    if wants_one:
        memory_of, trellises_of = best_path_memory, best_path_trellises
    else:
        memory_of, trellises_of = beam_memory, beam_trellises
    frame_bytes, fixed_bytes = np.array([memory_of(graph) for graph in labelled]).T
    if streams is None:
        frame_bytes += 8 * max(graph.max_label for graph in graphs)
    else:
        check_labels(graphs, len(streams[0].weights))
        costs = state_bytes(streams)
        fixed_bytes += [costs[graph.tied_states].sum() for graph in labelled]

    pending: list[tuple[list[int], Iterator[Trellis | None]]] = []
    with budget(decodable.device) as room:
        for group in groups_that_fit(decodable.lengths, frame_bytes, fixed_bytes, room):
            own, batch = decodable.select(group), GraphBatch.of([graphs[i] for i in group])
            if streams is None:
                every = own.scores()
                check_labels(graphs, every.values.shape[1])
                scores = every.with_values(batch.pick(every).float())
            else:
                states = upload(batch.tied_states, own.device).expand(len(group), -1)
                scores = own.frames.with_values(score_chosen(streams, own.frames, states))
            pending.append((group, trellises_of(batch, scores, pruning)))
    # The host makes the trellises as these are read, while another thread has the device.
    found = {i: trellis for group, made in pending for i, trellis in zip(group, made, strict=True)}
    return [found.get(index) for index in range(len(graphs))]
