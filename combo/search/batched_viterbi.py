"""Batched search of graphs that are small enough to follow every path, such as transcripts.

This is how a GPU aligns: Kaldi's ``gmm-align-compiled``, for hundreds of utterances at once.
:func:`search` takes one of two routes.

- For the best path alone, it runs the Viterbi algorithm with back-pointers of a byte each.
- For all the paths within a lattice beam, it runs a forward and a backward pass of best scores.
  Only the states that survive are sent to the host, which links them into a trellis.

After an utterance's last frame, its paths take a final arc and wait in the final state.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import memory_budget, upload
from combo.common.jit import kernel
from combo.common.operators import Operator
from combo.config.decoding import Pruning
from combo.emissions.base import Decodable
from combo.emissions.chosen_states import score_chosen, state_bytes
from combo.features.frames import Frames, padded_rows
from combo.graphs.fsa import Graph, check_labels, pack_arcs
from combo.search.batched_forward_backward import forward_backward, sweep_bytes
from combo.search.batched_graphs import (
    GraphBatch,
    SortedArcs,
    StateLabelled,
    groups_that_fit,
    search_kernels,
    state_labelled,
)
from combo.search.lattice import Trellis

_CHUNK_FRAMES = 32  # after so many frames the best score is taken off all, to keep them precise
# Back-pointers serve graphs with at most so many arcs into a state, since the tensor code pads
# every state to the most that any has.
_MAX_ENTERING = 16

_ROUNDING = 0.02  # more than float32 can take from the best path's score at one of its frames

_MAX_CELLS = 2**27  # the most frames times states of one utterance


def is_small(graph: Graph, length: int, pruning: Pruning) -> bool:
    """Return whether :func:`search` suits ``graph`` for an utterance of ``length`` frames.

    It does if a beam search might keep all the states, and memory can hold them at every frame.
    """
    return graph.num_states <= pruning.max_active and 0 < length * graph.num_states <= _MAX_CELLS


def search(graphs: Sequence[Graph], decodable: Decodable, pruning: Pruning) -> list[Trellis | None]:
    """Return each utterance's paths within the lattice beam of its best, or None if it has none.

    Every path is followed, since a beam would save nothing. But a path that falls further behind
    than even the retry beam allows is dropped, so that a wrong transcript fails as it does in a
    beam search.
    """
    labelled, streams = [state_labelled(graph) for graph in graphs], decodable.mixtures()
    if not pruning.lattice_beam and _suits_back_pointers(labelled):
        bytes_of, trellises_of = _best_path_bytes, _best_path_trellises
    else:
        bytes_of, trellises_of = _beam_bytes, _beam_trellises
    frame_bytes, fixed_bytes = np.array([bytes_of(graph) for graph in labelled]).T
    if streams is None:
        frame_bytes += 8 * max(graph.max_label for graph in graphs)
    else:
        check_labels(graphs, len(streams[0].weights))
        costs = state_bytes(streams)
        fixed_bytes += [costs[graph.tied_states].sum() for graph in labelled]

    pending: list[tuple[list[int], Iterator[Trellis | None]]] = []
    with memory_budget(decodable.device) as room:
        for group in groups_that_fit(decodable.lengths, frame_bytes, fixed_bytes, room):
            part, batch = decodable.select(group), GraphBatch.of([graphs[i] for i in group])
            if streams is None:
                all_scores = part.scores()
                check_labels(graphs, all_scores.values.shape[1])
                scores = all_scores.with_values(batch.pick(all_scores).float())
            else:
                states = upload(batch.tied_states, part.device).expand(len(group), -1)
                scores = part.frames.with_values(score_chosen(streams, part.frames, states))
            pending.append((group, trellises_of(batch, scores, pruning)))

    # The host makes the trellises only here, so that another thread can have the device meanwhile.
    results: list[Trellis | None] = [None] * len(graphs)
    for group, trellises in pending:
        for index, trellis in zip(group, trellises, strict=True):
            results[index] = trellis
    return results


def _suits_back_pointers(graphs: Sequence[StateLabelled]) -> bool:
    return all(graph.most_entering <= _MAX_ENTERING for graph in graphs)


def _best_path_bytes(graph: StateLabelled) -> tuple[int, int]:
    """Return the bytes that an utterance takes for each frame, and besides."""
    states = len(graph.labels)
    fixed_bytes = states * (24 * _CHUNK_FRAMES + 24 * graph.most_entering + 100)
    return states + 8 * len(graph.tied_states) + 64, fixed_bytes


def _best_path_trellises(
    batch: GraphBatch, scores: Frames, pruning: Pruning
) -> Iterator[Trellis | None]:
    """Find the best paths on the device at once, and make their trellises as they are read.

    ``scores`` is unscaled, has the columns of ``batch``, and is overwritten.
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
    has_path = lags.cpu().numpy() < max(pruning.beam, pruning.retry_beam)
    acoustic, lengths = emitted.cpu().numpy() / scale, scores.lengths

    def trellis(utterance: int) -> Trellis | None:
        if not has_path[utterance]:
            return None
        steps = slice(lengths[utterance] + 1)  # the frames, and the final arc
        graph = batch.graphs[utterance]
        return _linear_trellis(graph, arcs[utterance, steps], acoustic[utterance, steps])

    return map(trellis, range(len(lengths)))


def _linear_trellis(graph: StateLabelled, path: np.ndarray, acoustic: np.ndarray) -> Trellis:
    """Return the trellis of one path of arcs, whose states are its frames."""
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
    """Find the best paths in tensor code.

    Args:
        table: Scaled log-likelihoods, (frames, columns).
        frame_splits: The row splits from an utterance to its frames.
        columns: (utterances, states), the column that each state emits.
        finals: (utterances,), the final state of each graph.
        entering: The fields of a :class:`SortedArcs`, sorted by target.
        longest: The frames of the longest utterance.
        chunk_frames: How often the best score is taken off all.

    Returns:
        Three tensors. The first, (utterances, longest + 1), has each path's arc at each frame and
        then its final arc, as indices of ``entering``. The second has the emission's score at each
        of those. The third, (utterances,), is the lag: how far each path ever was behind the best
        state of its frame, and so the beam that would have kept it. For an utterance with no path,
        these are zeros, zeros and inf.
    """
    arcs = SortedArcs(*entering)
    viterbi = _Viterbi(columns, finals, arcs)
    rows, is_frame = padded_rows(frame_splits, longest + 1)
    pointers, leaders, has_path = viterbi.forward(table, rows, is_frame, chunk_frames)
    path = viterbi.trace_back(pointers)

    is_frame &= has_path[:, None]
    path_columns = columns.flatten()[arcs.states[path].long()].clamp_(max=table.shape[1] - 1)
    emitted = table[rows, path_columns.long()].masked_fill_(~is_frame, 0)
    lags = leaders - (arcs.scores[path].double() + emitted).cumsum(1)
    lags = lags.masked_fill_(~is_frame, 0).amax(1).masked_fill_(~has_path, math.inf)
    is_step = torch.cat([has_path[:, None], is_frame[:, :-1]], dim=1)
    return (path * is_step).int(), emitted, lags.to(table)


class _Viterbi:
    """The two passes of the Viterbi algorithm, over states that are numbered through the batch.

    The arcs into each state lie in slots, so that ``entering``, ``sources`` and ``scores`` are
    (slots, states), and a back-pointer is a slot. Empty slots repeat arc 0, with a score of -inf.
    """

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
        """Run the forward pass over the ``rows`` of ``table``, which are (utterances, frames).

        Returns:
            The back-pointers, as one (frames, states) tensor for each chunk; the best score of each
            frame, (utterances, frames); and whether each utterance has a path.
        """
        # At a frame of padding, only the spare column is possible, which the final state has.
        padding = nn.functional.pad(torch.full_like(table[0], -math.inf), (0, 1))
        last = torch.full_like(self.scores[0], -math.inf).index_fill_(0, self.starts, 0)
        pointers, leaders, offsets = [], [], last.new_zeros(len(rows), dtype=torch.float64)
        candidates, best = torch.empty_like(self.scores), torch.empty_like(last)
        chunks = rows.split(chunk_frames, 1), is_frame.T[:, :, None].split(chunk_frames)
        for chunk_rows, is_real in zip(*chunks, strict=True):
            scores = nn.functional.pad(table[chunk_rows], (0, 1), value=-math.inf).transpose(0, 1)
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
            leaders.append(peaks + offsets)
            peak = peaks[-1].nan_to_num(neginf=0.0)
            last, offsets = (chunk[-1] - peak[:, None]).flatten(), offsets + peak
        return pointers, torch.cat(leaders).T, last[self.finals] > -math.inf

    def trace_back(self, pointers: list[Tensor]) -> Tensor:
        """Return each path's arc at each frame, (utterances, frames), and empty ``pointers``."""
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
    tolerance=0.05,  # for scores and lags; the paths must be the same
)


class _SurvivingTokens(NamedTuple):
    """The states that survive at each frame of an utterance, in the order of their frames.

    Each field is (tokens,). The last token is the final state, at the frame after the last.
    """

    frames: np.ndarray
    states: np.ndarray
    acoustic_scores: np.ndarray


def _beam_bytes(graph: StateLabelled) -> tuple[int, int]:
    """Return the bytes that an utterance takes for each frame, and besides."""
    return sweep_bytes(graph, keeps_scores=True)


def _beam_trellises(
    batch: GraphBatch, scores: Frames, pruning: Pruning
) -> Iterator[Trellis | None]:
    """Prune on the device at once, and make the trellises as they are read.

    ``scores`` is unscaled, and has the columns of ``batch``.
    """
    tokens = _surviving_tokens(batch, scores, pruning)
    return map(_linked_trellis, batch.graphs, tokens, repeat(pruning))


def _surviving_tokens(
    batch: GraphBatch, scores: Frames, pruning: Pruning
) -> Iterator[_SurvivingTokens]:
    """Return each utterance's states that are within both the lattice beam and the search's."""
    values, num_states = scores.values, batch.columns.shape[1]
    scaled = scores.with_values(values * pruning.acoustic_scale)
    forward, through, _ = forward_backward(batch, scaled, summed=False)
    survives = through > -pruning.lattice_beam - _ROUNDING
    survives &= forward > -max(pruning.beam, pruning.retry_beam)

    rows, states = survives.nonzero().unbind(1)
    frame_splits = upload(scores.splits, values.device)
    utterances = torch.searchsorted(frame_splits, rows.contiguous(), right=True) - 1
    columns = upload(batch.columns, values.device).expand(len(batch.graphs), -1)
    acoustic = values[rows, columns[utterances, states].long()].cpu().numpy()
    # A frame and a state travel to the host as one int32.
    cells = ((rows - frame_splits[utterances]) * num_states + states).int().cpu().numpy()
    ends = torch.searchsorted(rows.contiguous(), frame_splits[1:-1]).cpu().numpy()
    by_utterance = np.split(cells, ends), np.split(acoustic, ends), scores.lengths, batch.finals
    return map(_tokens_of_cells, *by_utterance, repeat(num_states))


def _tokens_of_cells(
    cells: np.ndarray, acoustic: np.ndarray, length: int, final: int, num_states: int
) -> _SurvivingTokens:
    cells = np.append(cells, np.int32(length * num_states + final))
    return _SurvivingTokens(
        *np.divmod(cells, np.int32(num_states)), np.append(acoustic, np.float32(0))
    )


def _linked_trellis(
    graph: StateLabelled, tokens: _SurvivingTokens, pruning: Pruning
) -> Trellis | None:
    """Return the trellis of the arcs between ``tokens``, or None if they hold no whole path."""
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
    return trellis.pruned(pruning.acoustic_scale, pruning.lattice_beam)


@kernel
def _link(
    splits: np.ndarray, targets: np.ndarray, frames: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find every arc of a graph that joins a token to one of the next frame.

    Args:
        splits: The graph's row splits from a state to its arcs.
        targets: The target of each of its arcs.
        frames: The frame of each token, in rising order.
        states: The state of each token.

    Returns:
        The source, the target token and the arc of each link. Source 0 is the start state before
        the first frame, and source ``i + 1`` is token ``i``.
    """
    capacity = np.int64(splits[1])
    for state in states:
        capacity += splits[state + 1] - splits[state]
    links, count = np.empty((3, capacity), np.int32), 0
    # ``ahead`` runs one frame in front of ``token``, and notes the latest token of each state.
    latest_token, ahead = np.full(len(splits), -1), 0
    for token in range(-1, len(states)):
        frame, state = (frames[token], states[token]) if token >= 0 else (-1, 0)
        while ahead < len(states) and frames[ahead] <= frame + 1:
            latest_token[states[ahead]] = ahead
            ahead += 1
        for arc in range(splits[state], splits[state + 1]):
            target = latest_token[targets[arc]]
            if target >= 0 and frames[target] == frame + 1:
                links[0, count], links[1, count], links[2, count] = token + 1, target, arc
                count += 1
    return links[0, :count], links[1, :count], links[2, :count]
