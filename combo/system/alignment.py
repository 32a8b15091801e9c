"""Alignments: which HMM states hold the frames of each batch.

One :class:`Alignment` serves for both Kaldi's alignments and its posteriors, since a best path is a
posterior whose weights are all one. :class:`Alignments` keeps those of a dataset on disk, and
:func:`by_utterance` reads them back for other batches of the same utterances.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from combo.common.device import upload
from combo.common.files import Blob
from combo.common.journal import resumable
from combo.common.parallel import distributed_map
from combo.common.ragged import joined_spans, splits_of
from combo.common.storable import storable
from combo.config.decoding import Pruning
from combo.emissions.base import Occupancy
from combo.features.dataset import Batch, Dataset, Utterance
from combo.graphs.fsa import Graph
from combo.graphs.hmm import Hmm
from combo.search.lattice import Trellis

_POSTERIOR_THRESHOLD = 1e-3  # a smaller posterior is left out of an alignment
_GPU_BATCH_FRAMES = 100_000  # a batch of statistics that keeps a GPU busy

# One entry of an alignment, as it lies on disk.
_ENTRY = np.dtype(
    [("frames", "<i4"), ("states", "<i4"), ("transitions", "<i4"), ("weights", "<f4")]
)


@storable
@dataclass(frozen=True)
class Alignment:
    """The weighted states of one batch's frames, as four columns that are sorted by frame.

    A Viterbi alignment has one entry for each frame, and a Baum-Welch one has several. An utterance
    that could not be aligned has none.

    Attributes:
        frames: Each entry's frame, counted through the batch. If the model subsamples, its step.
        states: Its tied state, which Kaldi calls a pdf-id.
        transitions: Its row of ``Hmm.transitions``, much like Kaldi's transition-id.
        weights: Its posterior.
    """

    frames: np.ndarray
    states: np.ndarray
    transitions: np.ndarray
    weights: np.ndarray

    @staticmethod
    def join(parts: Sequence["Alignment"]) -> "Alignment":
        """Concatenate alignments, of which there may be none, into the types that are stored."""

        def column(name: str, dtype: type) -> np.ndarray:
            arrays = [getattr(part, name) for part in parts]
            return np.concatenate([np.zeros(0, dtype), *arrays], dtype=dtype)

        return Alignment(
            column("frames", np.int32),
            column("states", np.int32),
            column("transitions", np.int32),
            column("weights", np.float32),
        )

    @staticmethod
    def from_search(
        results: Sequence[tuple[Graph, Trellis] | None], splits: np.ndarray, pruning: Pruning
    ) -> "Alignment":
        """Return the posteriors within the lattice beam, or the best paths if that beam is zero.

        Args:
            results: The graph and trellis of each utterance, or None if its search failed.
            splits: The first frame of each utterance, and the end of the last.
        """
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
        """Return the weights as a sparse (frames, tied states) matrix on ``device``."""
        frames, states = upload(self.frames, device).long(), upload(self.states, device).long()
        return Occupancy(frames, states, upload(self.weights, device))

    def where(self, selection: np.ndarray | slice) -> "Alignment":
        """Return the entries that a mask or a slice selects."""
        return Alignment(*(column[selection] for column in vars(self).values()))

    def weight_silence(self, hmm: Hmm, weight: float) -> "Alignment":
        """Scale the weights of silence and spoken noise, like Kaldi's ``weight-silence-post``.

        Entries whose weight becomes zero are dropped.
        """
        is_speech = hmm.is_speech(hmm.transitions.phone[self.transitions])
        weights = np.where(is_speech, self.weights, self.weights * np.float32(weight))
        return Alignment(self.frames, self.states, self.transitions, weights).where(weights > 0)


@storable
class Alignments(Sequence[Alignment]):
    """An alignment for each batch of a dataset, kept on disk since they grow with the speech.

    Args:
        entries: The entries of all the batches, end to end.
        splits: The first entry of each batch, and the end of the last.
    """

    def __init__(self, entries: Blob, splits: Sequence[int] = (0,)) -> None:
        self.entries, self.splits = entries, list(splits)

    @staticmethod
    def of(alignments: Iterable[Alignment], data: Dataset) -> "Alignments":
        """Write ``alignments`` to a file, beside the cache of ``data`` if it has one."""
        stored = Alignments(Blob(data.frame_cache.folder if data.frame_cache else None))
        for alignment in alignments:
            stored.append(alignment)
        return stored

    def append(self, alignment: Alignment) -> None:
        """Add the alignment of the next batch."""
        entries = np.empty(len(alignment.frames), _ENTRY)
        for name, column in vars(alignment).items():
            entries[name] = column
        self.entries.append(entries.tobytes())
        self.splits.append(self.splits[-1] + len(entries))

    def read(self, spans: Iterable[Sequence[int]]) -> Alignment:
        """Return the entries of some (first, end) spans, which count through all the batches."""
        size = _ENTRY.itemsize
        data = b"".join(self.entries.read(first * size, end * size) for first, end in spans)
        entries = np.frombuffer(data, _ENTRY)
        return Alignment(*(entries[column.name].copy() for column in fields(Alignment)))

    def __len__(self) -> int:
        return len(self.splits) - 1

    def __getitem__(self, index: int) -> Alignment:  # type: ignore[override]
        index = range(len(self))[index]  # raises the IndexError that ends an iteration
        return self.read([self.splits[index : index + 2]])


@dataclass(frozen=True)
class UtteranceAlignments(Mapping[str, Alignment]):
    """The alignment of each utterance, by its id, with frames counted from its own start.

    Each is read from disk when it is asked for.
    """

    alignments: Alignments
    spans: dict[str, tuple[int, int, int]]  # first entry, end entry, and first frame in its batch

    def __getitem__(self, utterance_id: str) -> Alignment:
        first, end, first_frame = self.spans[utterance_id]
        alignment = self.alignments.read([(first, end)])
        return replace(alignment, frames=alignment.frames - first_frame)

    def joined(self, utterances: Sequence[Utterance]) -> Alignment:
        """Return the alignment of a batch of these utterances."""
        firsts, ends, old_starts = np.array(
            [self.spans[utterance.id] for utterance in utterances]
        ).T
        alignment = self.alignments.read(joined_spans(firsts, ends))
        new_starts = splits_of([utterance.length for utterance in utterances])[:-1]
        shifts = (new_starts - old_starts).astype(np.int32).repeat(ends - firsts)
        return replace(alignment, frames=alignment.frames + shifts)

    def __iter__(self) -> Iterator[str]:
        return iter(self.spans)

    def __len__(self) -> int:
        return len(self.spans)


def search_batches(
    search: Callable[[Batch], Alignment],
    data: Dataset,
    batch_frames: int | None,
    description: str,
    threads: int | None = None,
) -> Alignments:
    """Run ``search`` over a dataset, and return an alignment for each of its batches.

    Args:
        batch_frames: The size of the batches that the engine prefers. Utterances of like lengths
            are then searched together. With None, the dataset's own batches are searched.
        description: The title of the progress bar.
        threads: How many threads search, or None for all.
    """
    searched = data if batch_frames is None else data.by_length(batch_frames)

    def search_all() -> Alignments:
        batches = distributed_map(
            lambda i: search(searched[i]), range(len(searched)), description, threads
        )
        alignments = Alignments.of(batches, data)
        return alignments if searched is data else regrouped(alignments, searched, data)

    return resumable("alignments", search_all)


def by_utterance(alignments: Sequence[Alignment], data: Dataset) -> UtteranceAlignments:
    """Index the alignments of the batches of ``data`` by utterance id."""
    stored = alignments if isinstance(alignments, Alignments) else Alignments.of(alignments, data)
    spans = {}
    for utterances, alignment, first in zip(data.groups, stored, stored.splits[:-1], strict=True):
        splits = splits_of([utterance.length for utterance in utterances]).tolist()
        entries = (first + np.searchsorted(alignment.frames, splits)).tolist()
        for index, utterance in enumerate(utterances):
            spans[utterance.id] = (entries[index], entries[index + 1], splits[index])
    return UtteranceAlignments(stored, spans)


def regrouped(alignments: Sequence[Alignment], old: Dataset, new: Dataset) -> Alignments:
    """Return the alignments of ``old`` for ``new``, which batches the same utterances otherwise."""
    return Alignments.of(_Regrouped(by_utterance(alignments, old), new.groups), new)


def in_gpu_batches(
    alignments: Sequence[Alignment], data: Dataset
) -> tuple[Sequence[Alignment], Dataset]:
    """Return the alignments and data in batches that keep a GPU busy. On a CPU, nothing changes."""
    if data.device.type != "cuda":
        return alignments, data
    large = replace(data, batch_frames=max(data.batch_frames, _GPU_BATCH_FRAMES))
    return _Regrouped(by_utterance(alignments, data), large.groups), large


@dataclass(frozen=True)
class _Regrouped(Sequence[Alignment]):
    """The alignments of other batches, each of which is put together when it is read."""

    parts: UtteranceAlignments
    groups: Sequence[Sequence[Utterance]]

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, index: int) -> Alignment:  # type: ignore[override]
        return self.parts.joined(self.groups[index])
