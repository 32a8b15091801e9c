"""The loops of the native beam search, and the scorers from which they read log-likelihoods.

This is token passing as in Kaldi's ``LatticeFasterDecoder``. A token is a graph state at a frame,
and a link (Kaldi's ``ForwardLink``) is an arc between tokens. Graphs have no epsilons, so there is
nothing like ``ProcessNonemitting``. At each frame, :func:`advance` does five things:

1. It proposes a link for each arc out of the active tokens, unless it is too far behind.
2. It scores the tied states that those links need, if they are not scored yet.
3. It adds the emissions to the links.
4. It recombines the links within the beam into one token for each state.
5. It selects the active tokens, by the beam and ``max_active``.

Tokens and links are appended to flat buffers in the order of time. Their scores are relative to the
best token of the frame before. When the buffers are full, and at the end, :func:`prune` drops what
lies outside the lattice beam.

Indices are unsigned, which spares numba's test for negative ones. The loops avoid branches that the
CPU cannot predict: they write each candidate, and then advance the count only if it is kept.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import uint64 as index
from torch import nn

from combo.common import simd
from combo.common.jit import hot_kernel
from combo.common.ragged import splits_of
from combo.common.simd import LANES
from combo.emissions.base import Decodable, MixtureStream, UtteranceEmissions
from combo.emissions.cpu_kernels import PackedGaussians, load_block, score_block
from combo.features.frames import Frames

# A row of a graph's arcs, in k2's layout.
ARC = np.dtype(
    [("source", np.uint32), ("target", np.uint32), ("label", np.int32), ("score", np.float32)]
)
# A link joins two tokens by an arc of the graph. Its score is that of the best path that ends with
# it. While it is only proposed, its target holds the arc's tied state.
LINK = np.dtype(
    [("source", np.uint32), ("target", np.uint32), ("arc", np.uint32), ("score", np.float32)]
)
TOKEN = np.dtype([("state", np.uint32), ("score", np.float32)])
# A token from which the next frame starts, with the range of the arcs that leave its state.
ACTIVE = np.dtype([("token", np.uint32), ("begin", np.uint32), ("end", np.uint32)])
# Where a search stands, so that it can go on after its buffers have grown: the next frame, the
# first token of the last frame, how much of each buffer is filled, and the beam now in force.
PROGRESS = np.dtype(
    [(name, np.int64) for name in ("frame", "first_token", "tokens", "links", "active")]
    + [("beam", np.float32)]
)

HISTOGRAM_BINS = 256  # of token scores, to find the beam that keeps max_active of them
# A beam that max_active narrowed may widen by this at the next frame, as by Kaldi's beam_delta.
_BEAM_MARGIN = 0.5

# Arcs that trail by this much more than the beam are dropped before their states are scored.
# A third of it would do for most models, but not for one that is far sharper than its scale.
_EMISSION_MARGIN = np.float32(4.0)

# From the frames of one utterance, sorted, and a tied state for each, to their log-likelihoods.
PairScorer = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Buffers(NamedTuple):
    """The memory of a search.

    Attributes:
        links: Records of ``LINK``.
        tokens: Records of ``TOKEN``, two more than there are links.
        active: Records of ``ACTIVE``, as many as there are tokens.
        slots: For each graph state, its token at the frame being made, or 0 if it has none. This
            does the work of Kaldi's ``HashList``.
        histogram: Scratch space of ``HISTOGRAM_BINS``.
    """

    links: np.ndarray
    tokens: np.ndarray
    active: np.ndarray
    slots: np.ndarray
    histogram: np.ndarray


class Scorer(NamedTuple):
    """One utterance's log-likelihoods: all given in ``table``, or computed when an arc first asks.

    It is the form of a ``Decodable`` that a kernel can read. On demand, a tied state is scored for
    a block of ``LANES`` frames at once, as a weighted sum over streams of Gaussian mixtures. If the
    table is given, ``frames`` and ``blocks`` are empty, and only ``table`` and ``margin`` are read.

    Attributes:
        table: (frames, tied states), or on demand (LANES, tied states) for the present block.
        ready: For each tied state, the block for which it was last scored.
        wanted: Scratch space, with an element for each tied state.
        model: The mixtures of one stream after another's.
        mixtures: (tied states, streams), the index of each one's mixture in ``model``.
        weights: (tied states, streams), the weights of the sum.
        bounds: The splits from a stream to its columns of ``frames``.
        frames: (frames, dimension), the features.
        blocks: (streams, 2 * dimension, LANES), the present block's frames and their squares.
        lanes: Scratch space of ``LANES``.
        margin: The most that one frame's emission is taken to lift a path over the best.
    """

    table: np.ndarray
    ready: np.ndarray
    wanted: np.ndarray
    model: PackedGaussians
    mixtures: np.ndarray
    weights: np.ndarray
    bounds: np.ndarray
    frames: np.ndarray
    blocks: np.ndarray
    lanes: np.ndarray
    margin: np.float32


@hot_kernel
def advance(
    arcs: np.ndarray,
    splits: np.ndarray,
    buffers: Buffers,
    progress: np.void,
    scorer: Scorer,
    offsets: np.ndarray,
    scale: float,
    beam: float,
    max_active: int,
) -> bool:
    """Search on from ``progress`` to the last frame.

    Args:
        arcs: The graph, as records of ``ARC``.
        splits: The row splits from its states to its arcs.
        buffers: The tokens and links so far.
        progress: A record of ``PROGRESS``, which is kept up to date.
        scorer: The utterance's log-likelihoods.
        offsets: (frames + 1,). Each frame gets the best score of the tokens from which it starts.
        scale: The acoustic scale.
        beam: How far behind the best a token may be.
        max_active: About the most tokens that go on from a frame.

    Returns:
        False if the buffers filled up first. Make room, and call again.
    """
    while progress["frame"] < len(offsets) - 1:
        frame = progress["frame"]
        # The first frame of each block loads the frames of every stream.
        for stream in range(len(scorer.blocks) if frame % LANES == 0 else 0):
            columns = scorer.frames[:, scorer.bounds[stream] : scorer.bounds[stream + 1]]
            load_block(columns, frame, scorer.blocks[stream])
        end = _propose_links(
            arcs, buffers, progress, offsets[frame], progress["beam"] + scorer.margin
        )
        if end < 0:
            return False
        proposed = buffers.links[progress["links"] : end]
        if len(scorer.blocks):
            _score_wanted(proposed, frame // LANES, scorer)
        best = _add_emissions(proposed, scorer.table[frame % len(scorer.table)], scale)
        _recombine(arcs, buffers, progress, end, best - progress["beam"])
        _select_active(splits, buffers, progress, best, beam, max_active)
        progress["frame"], offsets[frame + 1] = frame + 1, best
    return True


@hot_kernel
def finish(arcs: np.ndarray, buffers: Buffers, progress: np.void) -> bool:
    """Link the active tokens to one final token, and return whether any has a final arc."""
    final, best = progress["tokens"], np.float32(-np.inf)
    for entry in buffers.active[: progress["active"]]:
        for number in range(entry.begin, entry.end):
            if arcs[number].label < 0 and progress["links"] < len(buffers.links):
                link = buffers.links[progress["links"]]
                link.source, link.target, link.arc = entry.token, final, number
                link.score = buffers.tokens[entry.token].score + arcs[number].score
                best = max(best, link.score)
                progress["links"] += 1
    buffers.tokens[final].score = best
    progress["first_token"], progress["tokens"], progress["active"] = final, final + 1, 0
    return bool(best > -np.inf)


@hot_kernel
def prune(
    buffers: Buffers,
    progress: np.void,
    lattice_beam: float,
    extra_costs: np.ndarray,
    numbers: np.ndarray,
) -> None:
    """Drop what lies on no path within ``lattice_beam`` of the best into a last-frame token.

    This is Kaldi's ``PruneActiveTokens``. A token's extra cost is how far the best path through it
    falls short of the best path into the same token of the last frame. One backward pass over the
    links finds those, and then the survivors are moved together and numbered again.

    ``extra_costs`` and ``numbers`` are scratch space, with an element for each token.
    """
    links, tokens = buffers.links, buffers.tokens
    num_links, num_tokens = progress["links"], progress["tokens"]
    extra_costs[: progress["first_token"]] = np.inf
    extra_costs[progress["first_token"] : num_tokens] = 0
    first = num_links  # survivors gather at the end, and then move to the front
    for number in range(num_links - 1, -1, -1):
        link = links[index(number)]
        if extra_costs[link.target] < np.inf:
            extra_cost = extra_costs[link.target] + (tokens[link.target].score - link.score)
            if extra_cost <= lattice_beam:
                extra_costs[link.source] = min(extra_costs[link.source], extra_cost)
                first -= 1
                links[index(first)] = link
    count = index(0)
    for token in range(index(num_tokens)):
        if extra_costs[token] < np.inf:
            numbers[token], tokens[count] = count, tokens[token]
            count += index(1)
    for number in range(num_links - first):
        links[number] = links[first + number]
        link = links[number]
        link.source, link.target = numbers[link.source], numbers[link.target]
    for entry in buffers.active[: progress["active"]]:
        entry.token = numbers[entry.token]
    progress["first_token"] = numbers[progress["first_token"]]
    progress["tokens"], progress["links"] = count, num_links - first


@hot_kernel
def link_frames(links: np.ndarray, token_frames: np.ndarray) -> None:
    """Write to ``token_frames`` the frame that the links out of each token take."""
    token_frames[0] = 0
    for link in links:
        token_frames[link.target] = token_frames[link.source] + 1


@hot_kernel
def _propose_links(
    arcs: np.ndarray, buffers: Buffers, progress: np.void, offset: float, width: float
) -> int | np.int64:
    """Append a link for each arc that is within ``width`` of the best before its emission.

    ``offset`` is taken off the tokens' scores. The best score rises as the loop goes on, so a
    second pass drops the links that were let in too early.

    Returns:
        The end of the proposed links, or -1 if they do not fit in the buffer.
    """
    links, tokens, active = buffers.links, buffers.tokens, buffers.active
    first = end = index(progress["links"])
    best, count = np.float32(-np.inf), progress["active"]
    for position in range(count):
        simd.prefetch(arcs, active[index(min(position + 8, count - 1))].begin)
        entry = active[index(position)]
        if end + entry.end - entry.begin >= len(links):
            return -1
        base, floor = tokens[entry.token].score - offset, best - width
        for number in range(entry.begin, entry.end):
            arc = arcs[number]
            if arc.label < 0:  # a final arc
                continue
            score, link = base + arc.score, links[end]
            link.source, link.target, link.arc, link.score = entry.token, arc.label, number, score
            best = max(best, score)
            end += index(score > floor)
    return np.int64(_keep_over(links, first, end, best - width))


@hot_kernel
def _keep_over(links: np.ndarray, first: np.uint64, end: np.uint64, floor: float) -> np.uint64:
    """Close up the links from ``first`` that score over ``floor``, and return their end."""
    new_end = first
    for number in range(first, end):
        keep = links[number].score > floor
        links[new_end] = links[number]
        new_end += index(keep)
    return new_end


@hot_kernel
def _score_wanted(links: np.ndarray, block: int, scorer: Scorer) -> None:
    """Score, for a whole block of frames, the tied states of the proposed links that lack it.

    The states are listed first, so that each mixture can be fetched while the one before is scored.
    """
    ready, wanted, count, streams = scorer.ready, scorer.wanted, 0, len(scorer.blocks)
    for link in links:
        if ready[link.target] < block:
            ready[link.target], wanted[count] = block, link.target
            count += 1
    for position in range(count):
        state, total = wanted[position], simd.splat(0)
        for stream in range(streams):
            if stream + 1 < streams:
                following = scorer.mixtures[state, stream + 1]
            else:
                following = scorer.mixtures[wanted[min(position + 1, count - 1)], 0]
            mixture, frames = scorer.mixtures[state, stream], scorer.blocks[stream]
            score_block(scorer.model, mixture, following, frames, scorer.lanes)
            total = total + simd.splat(scorer.weights[state, stream]) * simd.load(scorer.lanes, 0)
        simd.store(scorer.lanes, 0, total)
        for lane in range(LANES):
            scorer.table[lane, state] = scorer.lanes[lane]


@hot_kernel
def _add_emissions(links: np.ndarray, row: np.ndarray, scale: float) -> np.float32:
    """Add the frame's log-likelihoods to the proposed links, and return the best score."""
    best = np.float32(-np.inf)
    for link in links:
        link.score += scale * row[link.target]
        best = max(best, link.score)
    return best


@hot_kernel
def _recombine(
    arcs: np.ndarray, buffers: Buffers, progress: np.void, end: int, cutoff: float
) -> None:
    """Keep the proposed links over ``cutoff``, and give each state that they reach one token.

    A token's score is the best of its links. This is Kaldi's ``FindOrAddToken``.
    """
    links, tokens, slots = buffers.links, buffers.tokens, buffers.slots
    first = index(progress["links"])
    links_end = _keep_over(links, first, index(end), cutoff)
    # A link's target changes from its tied state to its graph state, and then to its token.
    for number in range(first, links_end):
        links[number].target = arcs[links[number].arc].target
    count = index(progress["tokens"])
    for number in range(first, links_end):
        simd.prefetch(slots, links[min(number + index(16), links_end - index(1))].target)
        link = links[number]
        slot = index(slots[link.target])
        is_new = slot == 0
        slot += count * index(is_new)
        # The next free token is made ready in any case, and counts only if the state is new.
        tokens[count].state, tokens[count].score = link.target, -np.inf
        tokens[slot].score = max(tokens[slot].score, link.score)
        slots[link.target] = slot
        link.target = slot
        count += index(is_new)
    for token in range(index(progress["tokens"]), count):
        slots[tokens[token].state] = 0
    progress["first_token"], progress["tokens"], progress["links"] = (
        progress["tokens"],
        count,
        links_end,
    )


@hot_kernel
def _select_active(
    splits: np.ndarray,
    buffers: Buffers,
    progress: np.void,
    best: float,
    beam: float,
    max_active: int,
) -> None:
    """List the last frame's tokens within the beam, narrowed to hold about ``max_active``.

    This is Kaldi's ``GetCutoff``, with a histogram of the scores in place of a partial sort. It
    also sets the beam of the next frame.
    """
    tokens, active, histogram = buffers.tokens, buffers.active, buffers.histogram
    first, end = index(progress["first_token"]), index(progress["tokens"])
    width = beam
    if end - first > max_active:
        widest = best - tokens[first].score
        for token in range(first, end):
            widest = max(widest, best - tokens[token].score)
        step = (widest + np.float32(1e-3)) / np.float32(HISTOGRAM_BINS - 1)
        histogram[:] = 0
        for token in range(first, end):
            histogram[index(np.int32((best - tokens[token].score) / step))] += 1
        bins, total = 1, histogram[0]
        while total + histogram[bins] <= max_active:
            bins, total = bins + 1, total + histogram[bins]
        width = bins * step
    count = index(0)
    for token in range(first, end):
        active[count].token = token
        count += index(tokens[token].score >= best - width)
    for entry in active[:count]:
        state = index(tokens[entry.token].state)
        entry.begin, entry.end = splits[state], splits[state + index(1)]
    progress["active"], progress["beam"] = count, min(beam, width + _BEAM_MARGIN)


def scorers(decodable: Decodable) -> Iterator[Scorer]:
    """Return a scorer for each utterance: on demand for mixtures, and otherwise a full table.

    If mixtures are on a GPU, their parameters and the frames are copied to the host.
    """
    streams = decodable.mixtures()
    if streams is None:
        return map(table_scorer, _utterance_arrays(decodable.scores()))
    return _on_demand_scorers(streams, decodable.frames)


def table_scorer(table: np.ndarray) -> Scorer:
    """Return the scorer of one utterance whose scores, (frames, tied states), are all known."""
    # The unused fields have the types of those on demand, so that numba compiles the search once.
    lanes, matrix = np.empty(LANES, np.float32), np.empty((0, 0), np.float32)
    bounds, states = np.zeros(1, np.int64), np.empty(0, np.int32)
    return Scorer(
        table=table,
        ready=states,
        wanted=states,
        model=PackedGaussians(matrix, lanes, bounds),
        mixtures=np.empty((0, 0), np.int64),
        weights=matrix,
        bounds=bounds,
        frames=matrix,
        blocks=np.empty((0, 0, 0), np.float32),
        lanes=lanes,
        margin=np.float32(np.inf),
    )


def pair_scorers(decodable: Decodable) -> Iterator[PairScorer]:
    """Yield a function for each utterance that scores chosen tied states at chosen frames.

    It serves a caller that knows which it needs, as in rescoring a lattice.
    """
    has_mixtures = decodable.mixtures() is not None
    if not has_mixtures and decodable.device.type == "cpu":
        for table in _utterance_arrays(decodable.scores()):
            yield partial(_look_up, table)
        return
    if isinstance(decodable.emissions, UtteranceEmissions):  # which a GPU runs on batches
        decodable = Decodable.of(decodable.scores())
    for utterance in range(len(decodable.lengths)):
        part = decodable.part(slice(utterance, utterance + 1))
        yield partial(_score_pairs, part if has_mixtures else Decodable.of(part.scores()))


def _on_demand_scorers(streams: Sequence[MixtureStream], frames: Frames) -> Iterator[Scorer]:
    """Yield a scorer for each utterance. They share their scratch space, so use one at a time."""
    widths = [stream.natural.shape[1] // 2 for stream in streams]
    firsts = splits_of([len(stream.sizes) for stream in streams])[:-1]
    mixtures = torch.stack([stream.mixtures for stream in streams], dim=1).cpu().numpy() + firsts
    weights = torch.stack([stream.weights for stream in streams], dim=1).cpu().numpy()
    states = len(weights)
    shared = Scorer(
        table=np.empty((LANES, states), np.float32),
        ready=np.empty(0, np.int32),
        wanted=np.empty(states, np.int32),
        model=_packed(streams, max(widths)),
        mixtures=mixtures,
        weights=weights,
        bounds=splits_of(widths),
        frames=np.empty((0, 0), np.float32),
        blocks=np.zeros((len(streams), 2 * max(widths), LANES), np.float32),
        lanes=np.empty(LANES, np.float32),
        margin=_EMISSION_MARGIN,
    )
    for values in _utterance_arrays(frames):
        yield shared._replace(ready=np.full(states, -1, np.int32), frames=values)


def _packed(streams: Sequence[MixtureStream], width: int) -> PackedGaussians:
    """Return the streams as one set of mixtures, whose rows are padded to ``2 * width``."""
    weights = streams[0].natural.contiguous()
    if len(streams) > 1:
        rows = [
            nn.functional.pad(stream.natural, (0, 2 * width - stream.natural.shape[1]))
            for stream in streams
        ]
        weights = torch.cat(rows)
    constants = torch.cat([stream.constants for stream in streams])
    splits = splits_of(np.concatenate([stream.sizes for stream in streams]))
    return PackedGaussians(weights.cpu().numpy(), constants.cpu().numpy(), splits)


def _look_up(table: np.ndarray, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    return table[rows, states]


@torch.no_grad()
def _score_pairs(decodable: Decodable, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    pairs = (torch.from_numpy(indices).to(decodable.device) for indices in (rows, states))
    return decodable.pairs(*pairs).float().cpu().numpy()


def _utterance_arrays(frames: Frames) -> list[np.ndarray]:
    return np.split(frames.values.detach().float().cpu().contiguous().numpy(), frames.splits[1:-1])
