"""The kernels of the native beam search.

A token is a graph state at a frame, and a link is an arc between tokens. Both are appended to flat
buffers in the order of time. Token scores are relative to the best token of the frame before.
Indices are unsigned, which spares numba's test for negative ones, and the loops avoid branches
that the CPU cannot predict.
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

# --- The kernels of the native beam search.
#
# A token is a graph state at a frame, and a link is an arc between tokens. Both are appended to
# flat
# buffers in the order of time. Token scores are relative to the best token of the frame before.
# Indices are unsigned, which spares numba's test for negative ones, and the loops avoid branches
# that the CPU cannot predict.

ARC = np.dtype(
    [("source", np.uint32), ("target", np.uint32), ("label", np.int32), ("score", np.float32)]
)
LINK = np.dtype(
    [("source", np.uint32), ("target", np.uint32), ("arc", np.uint32), ("score", np.float32)]
)
TOKEN = np.dtype([("state", np.uint32), ("score", np.float32)])
ACTIVE = np.dtype([("token", np.uint32), ("begin", np.uint32), ("end", np.uint32)])
PROGRESS = np.dtype(
    [(name, np.int64) for name in ("frame", "first_token", "tokens", "links", "active")]
    + [("beam", np.float32)]
)

HISTOGRAM_BINS = 256
_BEAM_MARGIN = 0.5  # by which a beam that max_active narrowed may widen at the next frame


class Buffers(NamedTuple):
    links: np.ndarray
    tokens: np.ndarray  # two more than links
    active: np.ndarray  # the tokens of the last frame that survived pruning; as many as tokens
    slots: np.ndarray  # graph state -> its token at the frame being made, or 0
    histogram: np.ndarray


class Scorer(NamedTuple):
    """Log-likelihoods: all given in ``table``, or else computed when an arc first asks.

    On demand, the table holds a block of LANES frames, and ``ready`` says for which block each
    tied state was last scored. A score is then a weighted sum over streams of Gaussians.
    """

    table: np.ndarray  # (frames or LANES, tied states)
    ready: np.ndarray
    wanted: np.ndarray  # scratch space, with a place for each tied state
    model: PackedGaussians  # the tied states of one stream after another's
    mixtures: np.ndarray  # (tied states, streams): their places in the model
    weights: np.ndarray  # (tied states, streams)
    bounds: np.ndarray  # stream -> its columns of the frames
    frames: np.ndarray  # empty if the table is given
    blocks: np.ndarray  # one for each stream
    lanes: np.ndarray
    lead: np.float32  # the most that one frame is taken to lift a path over the best


@hot_kernel
def _propose_links(
    arcs: np.ndarray, buffers: Buffers, now: np.void, offset: float, width: float
) -> int | np.int64:
    """Append a link for each arc that is within ``width`` of the best before it hears the frame.

    Its target is the arc's label for now. Returns the links' end, or -1 if they do not fit.
    """
    links, tokens, active = buffers.links, buffers.tokens, buffers.active
    first = end = index(now["links"])
    best, count = np.float32(-np.inf), now["active"]
    for position in range(count):
        simd.prefetch(arcs, active[index(min(position + 8, count - 1))].begin)
        entry = active[index(position)]
        if end + entry.end - entry.begin >= len(links):
            return -1
        base, floor = tokens[entry.token].score - offset, best - width
        for number in range(entry.begin, entry.end):
            arc = arcs[number]
            if arc.label < 0:
                continue
            score, link = base + arc.score, links[end]
            link.source, link.target, link.arc, link.score = entry.token, arc.label, number, score
            best = max(best, score)
            end += index(score > floor)
    return np.int64(_keep_over(links, first, end, best - width))


@hot_kernel
def _keep_over(links: np.ndarray, first: np.uint64, end: np.uint64, floor: float) -> np.uint64:
    """Close up the links from ``first`` that score over ``floor``, and return their end."""
    kept = first
    for number in range(first, end):
        keep = links[number].score > floor
        links[kept] = links[number]
        kept += index(keep)
    return kept


@hot_kernel
def _score_wanted(links: np.ndarray, block: int, scorer: Scorer) -> None:
    """Score the states that these links ask for. A list of them shows what to fetch next."""
    ready, wanted, count, streams = scorer.ready, scorer.wanted, 0, len(scorer.blocks)
    for link in links:
        if ready[link.target] < block:
            ready[link.target], wanted[count] = block, link.target
            count += 1
    for place in range(count):
        state, total = wanted[place], simd.splat(0)
        for stream in range(streams):
            if stream + 1 < streams:
                following = scorer.mixtures[state, stream + 1]
            else:
                following = scorer.mixtures[wanted[min(place + 1, count - 1)], 0]
            mixture, own = scorer.mixtures[state, stream], scorer.blocks[stream]
            score_block(scorer.model, mixture, following, own, scorer.lanes)
            total = total + simd.splat(scorer.weights[state, stream]) * simd.load(scorer.lanes, 0)
        simd.store(scorer.lanes, 0, total)
        for lane in range(LANES):
            scorer.table[lane, state] = scorer.lanes[lane]


@hot_kernel
def _hear(links: np.ndarray, row: np.ndarray, scale: float) -> np.float32:
    """Add the frame's log-likelihoods to the proposed links, and return the best score."""
    best = np.float32(-np.inf)
    for link in links:
        link.score += scale * row[link.target]
        best = max(best, link.score)
    return best


@hot_kernel
def _recombine(arcs: np.ndarray, buffers: Buffers, now: np.void, end: int, cutoff: float) -> None:
    """Keep the proposed links over ``cutoff``, and give each state that they reach one token."""
    links, tokens, slots = buffers.links, buffers.tokens, buffers.slots
    first = index(now["links"])
    kept = _keep_over(links, first, index(end), cutoff)
    for number in range(first, kept):
        links[number].target = arcs[links[number].arc].target
    count = index(now["tokens"])
    for number in range(first, kept):
        simd.prefetch(slots, links[min(number + index(16), kept - index(1))].target)
        link = links[number]
        slot = index(slots[link.target])
        is_new = slot == 0
        slot += count * index(is_new)
        tokens[count].state, tokens[count].score = link.target, -np.inf
        tokens[slot].score = max(tokens[slot].score, link.score)
        slots[link.target] = slot
        link.target = slot
        count += index(is_new)
    for token in range(index(now["tokens"]), count):
        slots[tokens[token].state] = 0
    now["first_token"], now["tokens"], now["links"] = now["tokens"], count, kept


@hot_kernel
def select_active(
    splits: np.ndarray, buffers: Buffers, now: np.void, best: float, beam: float, max_active: int
) -> None:
    """List the last frame's tokens within the beam, narrowed to hold about ``max_active``."""
    tokens, active, histogram = buffers.tokens, buffers.active, buffers.histogram
    first, end = index(now["first_token"]), index(now["tokens"])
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
    now["active"], now["beam"] = count, min(beam, width + _BEAM_MARGIN)


@hot_kernel
def advance(
    arcs: np.ndarray,
    splits: np.ndarray,
    buffers: Buffers,
    now: np.void,
    scorer: Scorer,
    offsets: np.ndarray,
    scale: float,
    beam: float,
    max_active: int,
) -> bool:
    """Search on to the last frame. Returns False if the buffers fill up before that.

    ``offsets[frame]`` gets the best score of the tokens from which that frame starts.
    """
    while now["frame"] < len(offsets) - 1:
        frame = now["frame"]
        for stream in range(len(scorer.blocks) if frame % LANES == 0 else 0):
            own = scorer.frames[:, scorer.bounds[stream] : scorer.bounds[stream + 1]]
            load_block(own, frame, scorer.blocks[stream])
        end = _propose_links(arcs, buffers, now, offsets[frame], now["beam"] + scorer.lead)
        if end < 0:
            return False
        proposed = buffers.links[now["links"] : end]
        if len(scorer.blocks):
            _score_wanted(proposed, frame // LANES, scorer)
        best = _hear(proposed, scorer.table[frame % len(scorer.table)], scale)
        _recombine(arcs, buffers, now, end, best - now["beam"])
        select_active(splits, buffers, now, best, beam, max_active)
        now["frame"], offsets[frame + 1] = frame + 1, best
    return True


@hot_kernel
def finish(arcs: np.ndarray, buffers: Buffers, now: np.void) -> bool:
    """Link the active tokens to one final token. Returns whether any has a final arc."""
    final, best = now["tokens"], np.float32(-np.inf)
    for entry in buffers.active[: now["active"]]:
        for number in range(entry.begin, entry.end):
            if arcs[number].label < 0 and now["links"] < len(buffers.links):
                link = buffers.links[now["links"]]
                link.source, link.target, link.arc = entry.token, final, number
                link.score = buffers.tokens[entry.token].score + arcs[number].score
                best = max(best, link.score)
                now["links"] += 1
    buffers.tokens[final].score = best
    now["first_token"], now["tokens"], now["active"] = final, final + 1, 0
    return bool(best > -np.inf)


@hot_kernel
def prune(
    buffers: Buffers, now: np.void, lattice_beam: float, losses: np.ndarray, numbers: np.ndarray
) -> None:
    """Drop what lies on no path within ``lattice_beam`` of the best into a last-frame token.

    ``losses`` and ``numbers`` are scratch space with a place for each token.
    """
    links, tokens = buffers.links, buffers.tokens
    num_links, num_tokens = now["links"], now["tokens"]
    losses[: now["first_token"]] = np.inf
    losses[now["first_token"] : num_tokens] = 0
    first = num_links  # survivors gather at the end, and then move to the front
    for number in range(num_links - 1, -1, -1):
        link = links[index(number)]
        if losses[link.target] < np.inf:
            loss = losses[link.target] + (tokens[link.target].score - link.score)
            if loss <= lattice_beam:
                losses[link.source] = min(losses[link.source], loss)
                first -= 1
                links[index(first)] = link
    count = index(0)
    for token in range(index(num_tokens)):
        if losses[token] < np.inf:
            numbers[token], tokens[count] = count, tokens[token]
            count += index(1)
    for number in range(num_links - first):
        links[number] = links[first + number]
        link = links[number]
        link.source, link.target = numbers[link.source], numbers[link.target]
    for entry in buffers.active[: now["active"]]:
        entry.token = numbers[entry.token]
    now["first_token"] = numbers[now["first_token"]]
    now["tokens"], now["links"] = count, num_links - first


@hot_kernel
def link_frames(links: np.ndarray, token_frames: np.ndarray) -> None:
    """Fill in the frame that each token's links take."""
    token_frames[0] = 0
    for link in links:
        token_frames[link.target] = token_frames[link.source] + 1


# --- Emission scores for the native search: on demand where they can be, and otherwise in full.

# Arcs that trail by this much more than the beam are dropped before their states are scored.
# A third of it would do for most models, but not for one that is far sharper than its scale.
_LEAD = np.float32(4.0)

PairScorer = Callable[[np.ndarray, np.ndarray], np.ndarray]


def scorers(decodable: Decodable) -> Iterator[Scorer]:
    """One for each utterance. Of mixtures on a GPU, the frames and parameters go to the host."""
    if (streams := decodable.mixtures()) is None:
        return map(table_scorer, _utterances(decodable.scores()))
    return _on_demand(streams, decodable.frames)


def pair_scorers(decodable: Decodable) -> Iterator[PairScorer]:
    """The same for a caller that knows which states it needs at which frames."""
    has_mixtures = decodable.mixtures() is not None
    if not has_mixtures and decodable.device.type == "cpu":
        for table in _utterances(decodable.scores()):
            yield partial(_look_up, table)
        return
    if isinstance(decodable.emissions, UtteranceEmissions):  # which a GPU runs on batches
        decodable = Decodable.of(decodable.scores())
    for place in range(len(decodable.lengths)):
        own = decodable.part(slice(place, place + 1))
        yield partial(_score_pairs, own if has_mixtures else Decodable.of(own.scores()))


def _look_up(table: np.ndarray, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    return table[rows, states]


@torch.no_grad()
def _score_pairs(decodable: Decodable, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    pairs = (torch.from_numpy(each).to(decodable.device) for each in (rows, states))
    return decodable.pairs(*pairs).float().cpu().numpy()


def _on_demand(streams: Sequence[MixtureStream], frames: Frames) -> Iterator[Scorer]:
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
        lead=_LEAD,
    )
    for values in _utterances(frames):
        yield shared._replace(ready=np.full(states, -1, np.int32), frames=values)


def _packed(streams: Sequence[MixtureStream], width: int) -> PackedGaussians:
    """Stream after stream as one set of mixtures, whose rows are padded to ``2 * width``."""
    weights = streams[0].natural.contiguous()
    if len(streams) > 1:
        rows = [nn.functional.pad(s.natural, (0, 2 * width - s.natural.shape[1])) for s in streams]
        weights = torch.cat(rows)
    constants = torch.cat([stream.constants for stream in streams])
    splits = splits_of(np.concatenate([stream.sizes for stream in streams]))
    return PackedGaussians(weights.cpu().numpy(), constants.cpu().numpy(), splits)


def table_scorer(table: np.ndarray) -> Scorer:
    """Of one utterance whose scores are all known: (frames, tied states)."""
    lanes, nothing = np.empty(LANES, np.float32), np.empty((0, 0), np.float32)
    bounds, blocks = np.zeros(1, np.int64), np.empty((0, 0, 0), np.float32)
    unused = np.empty(0, np.int32)
    parts = (PackedGaussians(nothing, lanes, bounds), np.empty((0, 0), np.int64), nothing, bounds)
    return Scorer(table, unused, unused, *parts, nothing, blocks, lanes, np.float32(np.inf))


def _utterances(frames: Frames) -> list[np.ndarray]:
    return np.split(frames.values.detach().float().cpu().contiguous().numpy(), frames.splits[1:-1])
