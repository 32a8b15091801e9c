"""Forced alignment of transcripts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from combo.common.device import budget
from combo.common.errors import require
from combo.common.parallel import shared_map, threads_for
from combo.common.ragged import splits_of
from combo.config.decoding import DecodeConfig, Pruning
from combo.emissions.base import Decodable
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.graphs.compiler import GraphCompiler, TranscriptGraphs
from combo.graphs.fsa import Graph
from combo.graphs.vocabulary import FILLER, PAUSE, POSITIONS, Vocabulary
from combo.search.engine import Engine, search_with_retry
from combo.search.lattice import Trellis
from combo.system.alignment import Alignment, by_utterance, search_batches
from combo.system.model import AcousticModel

# --- Forced alignment of transcripts.

BEST_PATH = Pruning(10.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=40.0)


@dataclass(frozen=True)
class Aligner:
    model: AcousticModel
    vocabulary: Vocabulary
    engine: Engine
    pruning: Pruning
    phone_lm: np.ndarray | None = None  # scores paths in place of the lexicon and silence

    def search(self, batch: Batch) -> list[tuple[Graph, Trellis] | None]:
        with budget(self.model.device):  # the front end's turn
            decodable = self.model.decodable(batch)
        return self.search_on(batch, decodable)

    def search_on(self, batch: Batch, decodable: Decodable) -> list[tuple[Graph, Trellis] | None]:
        return search_with_retry(self.engine, self.graphs(batch), decodable, self.pruning)

    def graphs(self, batch: Batch) -> list[Graph]:
        """Return the graph of each transcript. A spool keeps them for as long as the tree lasts."""
        hmm, tree = self.model.hmm, self.model.tree
        compiler = GraphCompiler(self.vocabulary, hmm, tree)
        transcripts = tuple(utterance.words for utterance in batch.utterances)
        if batch.spool is None or self.phone_lm is not None:
            return compiler.training_graphs(transcripts, self.phone_lm)
        key = (self.vocabulary, repr(hmm.config), transcripts)
        compile_them = partial(TranscriptGraphs.of, compiler, transcripts)
        return TranscriptGraphs(*batch.spool.get(tree, key, compile_them, at_once=True)).scored(hmm)

    def align_batch(self, batch: Batch) -> Alignment:
        splits = splits_of(self.model.steps(batch))
        return Alignment.from_search(self.search(batch), splits, self.pruning)

    def align(self, data: Dataset) -> Sequence[Alignment]:
        require(self.model.subsampling == 1, "This needs a model that scores every frame.")
        batch_frames = self.engine.batch_frames(None, data.device)
        threads = threads_for(data.device) if batch_frames else None  # or else the host searches
        return search_batches(self.align_batch, data, batch_frames, "Aligning", threads)

    def adapted(self, data: Dataset, config: DecodeConfig) -> Dataset:
        """``data`` with the transforms under which the model is trained, from its transcripts."""

        def align(model: AcousticModel, data: Dataset) -> Sequence[Alignment]:
            return replace(self, model=model).align(data)

        for adaptation in self.model.adaptations:
            data = adaptation.for_training(adaptation.target(self.model), data, align, config)
        return data


# --- Alignments for a model that cannot align yet, and has HMMs or a frame rate of its own.

_WRONG_PHONE = 3.0  # the cost of a step in a phone that the source has at none of its frames


@dataclass(frozen=True)
class ConvertingAligner(Aligner):
    """The model's source aligns. The result is the model's path that keeps closest to that.

    A search finds it, since a short phone may have to borrow steps from its neighbours.
    """

    def search(self, batch: Batch) -> list[tuple[Graph, Trellis] | None]:
        source = Aligner(self.model.ml_model(), self.vocabulary, self.engine, self.pruning)
        alignment = source.align_batch(batch)
        found = self.search_on(batch, Decodable.of(self._closeness(batch, alignment)))
        is_aligned = np.isin(batch.splits[:-1], alignment.frames)
        return [each if aligned else None for each, aligned in zip(found, is_aligned, strict=True)]

    def _closeness(self, batch: Batch, alignment: Alignment) -> Frames:
        """At each step, how well each tied state fits the aligned phone and the place in it."""
        hmm, steps = self.model.ml_model().hmm, self.model.steps(batch)
        step_of_frame = np.concatenate(
            [
                first + np.arange(length) // self.model.subsampling
                for first, length in zip(steps.cumsum() - steps, batch.lengths, strict=True)
            ]
        )
        rows = step_of_frame[alignment.frames]
        frames = np.bincount(rows, minlength=steps.sum()).clip(1)
        shares = np.zeros((steps.sum(), len(hmm.inventory)), np.float32)
        phones = hmm.transitions.phone[alignment.transitions] // POSITIONS
        np.add.at(shares, (rows, phones), 1 / frames[rows])
        places = _places_in_phones(hmm.begins_phone[alignment.transitions])
        places = np.bincount(rows, places, len(frames)) / frames

        phones_of_states, places_of_states = self._states()
        scores = np.log(shares @ phones_of_states + np.exp(-_WRONG_PHONE))
        scores -= np.abs(places[:, None] - places_of_states)
        values = torch.from_numpy(scores / self.pruning.acoustic_scale).float()
        return Frames(values.to(self.model.device), steps)

    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        """Which tied states each base phone has, and how far through its phone each state lies."""
        hmm, tree = self.model.hmm, self.model.tree
        roots, states = replace(tree, roots=tree.roots.reshape(-1, 1)).states_by_phone()
        phones, distributions = np.divmod(roots, tree.roots.shape[1])
        members = np.zeros((len(hmm.inventory), tree.num_states), np.float32)
        members[phones, states] = 1
        places = np.zeros(tree.num_states)
        places[states] = (distributions + 0.5) / (tree.roots >= 0).sum(1)[phones]
        return members, places


def _places_in_phones(begins: np.ndarray) -> np.ndarray:
    """How far through its phone each frame is, from 0 to 1. ``begins`` marks the first of each."""
    firsts, numbers = np.flatnonzero(begins), begins.cumsum() - 1
    return (np.arange(len(begins)) - firsts[numbers] + 0.5) / np.bincount(numbers)[numbers]


# --- How well aligned phones fit their audio, against the phones that would fit it best.

Measure = Callable[[Batch, int], Sequence[np.ndarray]]  # given the frames in a step


class Shortfalls(NamedTuple):
    """The log-likelihood by which the aligned phone trails the best, at some frames of speech.

    Unlike the likelihood itself, it depends little on the voice or on noise. Speech is what is
    aligned to a phone, or is aligned to a pause and sounds like a phone.
    """

    frames: np.ndarray
    values: np.ndarray

    def mean(self, first: float = 0, end: float = np.inf) -> float:
        """Return the mean from frame ``first`` up to ``end``, or zero if none there is speech."""
        values = self.values[(first <= self.frames) & (self.frames < end)]
        return float(values.mean()) if len(values) else 0.0


def measure_fits(
    model: AcousticModel, data: Dataset, best_paths: Sequence[Alignment], stride: int
) -> Iterator[tuple[str, Shortfalls | None]]:
    """Yield the id of each utterance with its shortfalls, or with None if it does not align.

    One frame in ``stride`` is scored.
    """
    measure, paths = phone_scores(model), by_utterance(best_paths, data)

    def of_utterance(name: str, scores: np.ndarray) -> Shortfalls | None:
        if not len(path := paths[name].transitions[::stride]):
            return None
        phones = model.hmm.transitions.phone[path] // POSITIONS
        is_speech = (phones != FILLER) & ((phones != PAUSE) | (scores.argmax(1) > FILLER))
        behind = scores.max(1) - scores[np.arange(len(scores)), phones]
        return Shortfalls(stride * np.flatnonzero(is_speech), behind[is_speech])

    def of_batch(index: int) -> list[tuple[str, Shortfalls | None]]:
        pairs = zip(data.groups[index], measure(data[index], stride), strict=True)
        return [(utterance.id, of_utterance(utterance.id, scores)) for utterance, scores in pairs]

    for batch in shared_map(of_batch, range(len(data)), "Checking the fit"):
        yield from batch


def phone_scores(model: AcousticModel) -> Measure:
    """The log-likelihood of each base phone's best tied state, at one frame of each step."""
    phones, states = model.tree.states_by_phone()
    owners, members = (torch.from_numpy(each).to(model.device).long() for each in (phones, states))

    def measure(batch: Batch, stride: int) -> list[np.ndarray]:
        frames = _thinned(model.frames(batch), stride)
        scores = model.emissions_for(batch)(frames.values).index_select(1, members)
        best = scores.new_full((len(scores), len(model.hmm.inventory)), -torch.inf)
        best.scatter_reduce_(1, owners.expand_as(scores), scores, "amax")
        return np.split(best.cpu().numpy(), frames.splits[1:-1])

    return measure


def _thinned(frames: Frames, stride: int) -> Frames:
    parts = [part[::stride] for part in frames.values.split(frames.lengths.tolist())]
    return Frames(torch.cat(parts), np.array([len(part) for part in parts]))
