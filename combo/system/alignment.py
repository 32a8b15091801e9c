"""Which HMM states hold the frames of a batch."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from combo.common.device import upload
from combo.common.distributed import resumable
from combo.common.files import Blob
from combo.common.parallel import shared_map
from combo.common.ragged import joined_spans, splits_of
from combo.common.storage import storable
from combo.config.decoding import Pruning
from combo.emissions.base import Occupancy
from combo.features.dataset import Batch, Dataset, Utterance
from combo.graphs.fsa import Graph
from combo.graphs.hmm import Hmm
from combo.search.lattice import Trellis

_POSTERIOR_THRESHOLD = 1e-3
_GPU_BATCH_FRAMES = 100_000
_ENTRY = np.dtype(
    [("frames", "<i4"), ("states", "<i4"), ("transitions", "<i4"), ("weights", "<f4")]
)


@storable
@dataclass(frozen=True)
class Alignment:
    """Weighted entries, sorted by frame. An utterance that could not be aligned has none.

    A Viterbi alignment has one entry for each frame; a Baum-Welch one has several.
    """

    frames: np.ndarray  # counted through the batch; of a model that subsamples, its steps
    states: np.ndarray  # tied
    transitions: np.ndarray
    weights: np.ndarray

    @staticmethod
    def join(parts: Sequence["Alignment"]) -> "Alignment":
        kinds = {"frames": np.int32, "states": np.int32, "transitions": np.int32}
        columns = (
            np.concatenate(
                [np.zeros(0, kind), *(getattr(part, name) for part in parts)], dtype=kind
            )
            for name, kind in {**kinds, "weights": np.float32}.items()
        )
        return Alignment(*columns)

    @staticmethod
    def from_search(
        results: Sequence[tuple[Graph, Trellis] | None], splits: np.ndarray, pruning: Pruning
    ) -> "Alignment":
        """The posteriors within the lattice beam, or the best paths if that is zero."""
        parts = []
        for result, first in zip(results, splits[:-1], strict=True):
            if result is None:
                continue
            graph, trellis = result
            if pruning.lattice_beam:
                arcs, weights = trellis.posteriors(pruning.acoustic_scale, _POSTERIOR_THRESHOLD)
            else:
                arcs = trellis.best_path(pruning.acoustic_scale)
                weights = np.ones(len(arcs))
            transitions = graph.transitions[trellis.graph_arcs[arcs]]
            parts.append(
                Alignment(trellis.frames[arcs] + first, trellis.labels[arcs], transitions, weights)
            )
        return Alignment.join(parts)

    def occupancy(self, device: torch.device) -> Occupancy:
        frames, states = upload(self.frames, device).long(), upload(self.states, device).long()
        return Occupancy(frames, states, upload(self.weights, device))

    def where(self, kept: np.ndarray | slice) -> "Alignment":
        return Alignment(*(column[kept] for column in vars(self).values()))

    def weigh_silence(self, hmm: Hmm, weight: float) -> "Alignment":
        """Scale the weights of silence and spoken noise."""
        is_speech = hmm.is_speech(hmm.transitions.phone[self.transitions])
        weights = np.where(is_speech, self.weights, self.weights * np.float32(weight))
        return Alignment(self.frames, self.states, self.transitions, weights).where(weights > 0)


@storable
class Alignments(Sequence[Alignment]):
    """One for each batch of a dataset. They are on disk, since they grow with the speech."""

    def __init__(self, entries: Blob, splits: Sequence[int] = (0,)) -> None:
        self.entries, self.splits = entries, list(splits)

    @staticmethod
    def of(alignments: Iterable[Alignment], data: Dataset) -> "Alignments":
        kept = Alignments(Blob(data.spool.folder if data.spool else None))
        for alignment in alignments:
            kept.append(alignment)
        return kept

    def append(self, alignment: Alignment) -> None:
        entries = np.empty(len(alignment.frames), _ENTRY)
        for name, column in vars(alignment).items():
            entries[name] = column
        self.entries.append(entries.tobytes())
        self.splits.append(self.splits[-1] + len(entries))

    def read(self, spans: Iterable[Sequence[int]]) -> Alignment:
        """Return runs of the entries, which are counted through all the batches."""
        size = _ENTRY.itemsize
        data = b"".join(self.entries.read(first * size, end * size) for first, end in spans)
        entries = np.frombuffer(data, _ENTRY)
        return Alignment(*(entries[each.name].copy() for each in fields(Alignment)))

    def __len__(self) -> int:
        return len(self.splits) - 1

    def __getitem__(self, index: int) -> Alignment:  # type: ignore[override]
        index = range(len(self))[index]
        return self.read([self.splits[index : index + 2]])


def search_batches(
    search: Callable[[Batch], Alignment],
    data: Dataset,
    batch_frames: int | None,
    description: str,
    threads: int | None = None,
) -> Alignments:
    """An alignment for each batch of ``data``. ``batch_frames`` is the engine's."""
    searched = data if batch_frames is None else data.by_length(batch_frames)

    def search_all() -> Alignments:
        batches = shared_map(
            lambda i: search(searched[i]), range(len(searched)), description, threads
        )
        found = Alignments.of(batches, data)
        return found if searched is data else regrouped(found, searched, data)

    return resumable("alignments", search_all)


def by_utterance(alignments: Sequence[Alignment], data: Dataset) -> "UtteranceAlignments":
    """Each utterance's part, with frames counted from its own start. It is read when asked for."""
    kept = alignments if isinstance(alignments, Alignments) else Alignments.of(alignments, data)
    places = {}
    for utterances, alignment, first in zip(data.groups, kept, kept.splits[:-1], strict=True):
        splits = splits_of([utterance.length for utterance in utterances]).tolist()
        entries = (first + np.searchsorted(alignment.frames, splits)).tolist()
        for place, utterance in enumerate(utterances):
            places[utterance.id] = (entries[place], entries[place + 1], splits[place])
    return UtteranceAlignments(kept, places)


@dataclass(frozen=True)
class UtteranceAlignments(Mapping[str, Alignment]):
    """The alignment of each utterance, by its id."""

    alignments: Alignments
    places: dict[str, tuple[int, int, int]]  # the first entry, the end, and the first frame

    def __getitem__(self, name: str) -> Alignment:
        first, end, start = self.places[name]
        own = self.alignments.read([(first, end)])
        return replace(own, frames=own.frames - start)

    def joined(self, utterances: Sequence[Utterance]) -> Alignment:
        """Return the alignment of a batch of these utterances."""
        firsts, ends, starts = np.array([self.places[each.id] for each in utterances]).T
        found = self.alignments.read(joined_spans(firsts, ends))
        shifts = splits_of([each.length for each in utterances])[:-1] - starts
        return replace(found, frames=found.frames + shifts.astype(np.int32).repeat(ends - firsts))

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)


def regrouped(alignments: Sequence[Alignment], old: Dataset, new: Dataset) -> Alignments:
    """For other batches of the same utterances."""
    return Alignments.of(_Regrouped(by_utterance(alignments, old), new.groups), new)


def in_gpu_batches(
    alignments: Sequence[Alignment], data: Dataset
) -> tuple[Sequence[Alignment], Dataset]:
    """Return the same in batches that keep a GPU busy. On a CPU, nothing changes."""
    if data.device.type != "cuda":
        return alignments, data
    large = replace(data, batch_frames=max(data.batch_frames, _GPU_BATCH_FRAMES))
    return _Regrouped(by_utterance(alignments, data), large.groups), large


@dataclass(frozen=True)
class _Regrouped(Sequence[Alignment]):
    parts: UtteranceAlignments
    groups: Sequence[Sequence[Utterance]]

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, index: int) -> Alignment:  # type: ignore[override]
        return self.parts.joined(self.groups[index])
