"""Utterances in batches, whose features are streamed from archives on disk.

An :class:`Archive` holds one feature of many utterances, as Kaldi's ``feats.ark`` and ``cmvn.ark``
do together. A :class:`Dataset` lists the utterances with their speakers and words, as a Kaldi data
directory does, and divides them into batches. A :class:`Batch` reads a feature only when it is
asked for it. During training, a frame cache keeps what a front end has made of each batch.
"""

import logging
import shutil
import threading
import weakref
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.audio.samples import read_audio, speaker_of
from combo.common import storage
from combo.common.device import memory_budget, upload
from combo.common.errors import ComboError, require
from combo.common.files import AppendOnlyFile, TemporaryFolder, explaining_full_disk
from combo.common.ragged import expand, joined_spans, pack, splits_of
from combo.config.features import FeatureConfig
from combo.features.frames import Frames, estimate_normalisation, normalise, utterance_moments
from combo.features.speakers import current_speaker

if TYPE_CHECKING:
    from lhotse.cut import Cut

log = logging.getLogger(__name__)

BATCH_FRAMES = 20_000

_VALUES_FILE, _INDEX_FILE = "frames.bin", "index.json"  # in the folder of an archive
_RESIDENT_SHARE = 1 / 16  # An archive stays on a GPU if it takes at most this share of the budget.
_SPARE_BYTES = 2**31  # The frame cache leaves this much of the disk free, as results need it more.

Arrays = Sequence[np.ndarray]

# Speaker transforms are keyed by the kind of adaptation, and then by speaker. A kind that is there
# has every speaker.
Transforms = dict[str, dict[str, Tensor]]


@dataclass(frozen=True)
class Archive:
    """One feature's frames for many utterances, on disk.

    The file holds the frames as they were extracted, end to end. They are normalised as they are
    read, since a speaker's mean is not known until all their utterances have been written.
    """

    file: Path
    rows: dict[str, int]  # the number of each utterance, by its id
    splits: np.ndarray  # the first frame of each utterance, and the end of the last
    normalisation: Tensor  # the scale and offset of each utterance: (utterances, 2, dimension)
    is_half: bool  # whether the file has 16 bits for a value, and not 32
    owned: TemporaryFolder | None = None  # a folder that is deleted with this archive

    @staticmethod
    def write(
        folder: Path | None,
        pieces: Iterable[Frames],
        speakers: dict[str, str],
        config: FeatureConfig,
        is_half: bool = False,
        extractor: object = None,
    ) -> None:
        """Write an archive in ``folder``.

        Args:
            folder: None in a process that is not the leader, which only helps to make the pieces.
            pieces: The frames of all the utterances, in runs.
            speakers: The speaker of each utterance by its id, in the order of ``pieces``.
            config: Says how the frames are to be normalised.
            is_half: Whether to store 16 bits for a value.
            extractor: What made the frames. A speaker who is known from earlier calls keeps their
                statistics under it.
        """
        if folder is None:
            deque(pieces, maxlen=0)
            return
        lengths, moments = [], []
        with (
            explaining_full_disk(folder / _VALUES_FILE),
            (folder / _VALUES_FILE).open("wb") as file,
        ):
            for frames in pieces:
                file.write(frames.values.cpu().to(_dtype(is_half)).numpy().tobytes())
                lengths.append(frames.lengths)
                if config.normalise_by == "none":  # No moments are needed, so none are summed.
                    frames = Frames(frames.values[:0], 0 * frames.lengths)
                moments.append(utterance_moments(frames).cpu())
        sums = torch.cat(moments)
        known_speaker = current_speaker()
        if known_speaker and config.normalise_by == "speaker":
            sums = known_speaker.add(extractor, sums.sum(0)).expand_as(sums)
        normalisation = estimate_normalisation(sums, list(speakers.values()), config)
        index = [list(speakers), splits_of(np.concatenate(lengths)), normalisation, is_half]
        storage.save(index, folder / _INDEX_FILE)

    @staticmethod
    def open(folder: Path) -> "Archive":
        """Open the archive that :meth:`write` left in ``folder``, and check its size."""
        names, splits, normalisation, is_half = storage.load(folder / _INDEX_FILE)
        file, value_bytes = folder / _VALUES_FILE, 2 if is_half else 4
        size = splits[-1] * normalisation.shape[2] * value_bytes
        require(file.is_file() and file.stat().st_size == size, f"{file} is missing or truncated.")
        rows = {name: row for row, name in enumerate(names)}
        return Archive(file, rows, splits, normalisation, is_half)

    @staticmethod
    def temporary(write: Callable[[Path], None]) -> "Archive":
        """Return the archive that ``write`` puts in a temporary folder, which goes when it does."""
        folder = TemporaryFolder()
        write(folder.path)
        return replace(Archive.open(folder.path), owned=folder)

    def length(self, name: str) -> int:
        """Return the number of frames in the utterance of this id."""
        return int(self.splits[self.rows[name] + 1] - self.splits[self.rows[name]])

    def read(self, names: Sequence[str], device: torch.device) -> Frames:
        """Return the normalised frames of the utterances of these ids."""
        rows = np.array([self.rows[name] for name in names])
        if (resident := self._resident_on(device)) is None:
            return self._normalised(rows, device)
        _, index = expand(self.splits, rows)
        lengths = self.splits[rows + 1] - self.splits[rows]
        return Frames(resident.index_select(0, upload(index, device)), lengths)

    def read_raw(self, names: Sequence[str], device: torch.device) -> Frames:
        """Return the frames of these utterances as they were extracted."""
        return self._from_file(np.array([self.rows[name] for name in names]), device)

    def _resident_on(self, device: torch.device) -> Tensor | None:
        """Return all the normalised frames, which a GPU keeps if they take little of its memory."""
        if device.type != "cuda":
            return None
        if device not in self._resident:
            with memory_budget(device) as available_bytes:
                fits = (
                    4 * self.splits[-1] * self.normalisation.shape[2]
                    <= _RESIDENT_SHARE * available_bytes
                )
                if device not in self._resident:  # Another thread may have had its turn first.
                    all_rows = np.arange(len(self.rows))
                    values = self._normalised(all_rows, device).values if fits else None
                    self._resident[device] = values
        return self._resident[device]

    @cached_property
    def _resident(self) -> dict[torch.device, Tensor | None]:
        return {}

    def _normalised(self, rows: np.ndarray, device: torch.device) -> Frames:
        frames = self._from_file(rows, device)
        if self._is_unnormalised:
            return frames
        return normalise(frames, upload(self.normalisation[rows], device))

    def _from_file(self, rows: np.ndarray, device: torch.device) -> Frames:
        firsts, ends = self.splits[rows], self.splits[rows + 1]
        shape = (int((ends - firsts).sum()), self.normalisation.shape[2])
        values = torch.empty(shape, dtype=_dtype(self.is_half), pin_memory=device.type == "cuda")
        unfilled = values.numpy()
        with self.file.open("rb") as file:
            for first, end in joined_spans(firsts, ends):
                file.seek(first * shape[1] * unfilled.itemsize)
                file.readinto(unfilled[: end - first].data)
                unfilled = unfilled[end - first :]
        return Frames(values.to(device, non_blocking=True).float(), ends - firsts)

    @cached_property
    def _is_unnormalised(self) -> bool:
        scales, offsets = self.normalisation.unbind(1)
        return bool((scales == 1).all() and not offsets.any())


@dataclass(frozen=True)
class JoinedArchives:
    """Archives of one feature for different utterances, which are read as one."""

    parts: tuple[Archive, ...]

    def length(self, name: str) -> int:
        """Return the number of frames in the utterance of this id."""
        return self.parts[self._part_of(name)].length(name)

    def read(self, names: Sequence[str], device: torch.device) -> Frames:
        """Return the normalised frames of the utterances of these ids."""
        return Frames.join([part.read(run, device) for part, run in self._runs(names)])

    def read_raw(self, names: Sequence[str], device: torch.device) -> Frames:
        """Return the frames of these utterances as they were extracted."""
        return Frames.join([part.read_raw(run, device) for part, run in self._runs(names)])

    def _part_of(self, name: str) -> int:
        return next(index for index, part in enumerate(self.parts) if name in part.rows)

    def _runs(self, names: Sequence[str]) -> list[tuple[Archive, list[str]]]:
        """Return each run of neighbouring ids that one archive holds, with that archive."""
        return [(self.parts[index], list(run)) for index, run in groupby(names, self._part_of)]


AnyArchive = Archive | JoinedArchives


def _dtype(is_half: bool) -> torch.dtype:
    return torch.float16 if is_half else torch.float32


class FrameCache:
    """The frame cache, which keeps on disk the arrays that each pass of training would make again.

    They are a front end's output for each batch, and the graphs of its transcripts. Arrays belong
    to an owner, such as the front end or the tree, which must not change. Each owner has a nameless
    file in ``folder``, which goes when the owner does, or when the process is killed. If the disk
    is short of room, nothing more is cached, and the arrays are computed each time.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self._files: weakref.WeakKeyDictionary[object, _ArrayFile] = weakref.WeakKeyDictionary()

    def get(
        self, owner: object, key: Hashable, compute: Callable[[], Arrays], at_once: bool = False
    ) -> Arrays:
        """Return the arrays that ``owner`` has under ``key``, or else what ``compute`` gives.

        Many front ends serve for one pass only, so arrays are cached the second time that they
        are asked for. With ``at_once``, they are cached the first time.
        """
        with self._lock:
            if owner not in self._files:
                self._files[owner] = _ArrayFile(self.folder)
            file = self._files[owner]
        if key in file:
            return file.read(key)
        arrays = compute()
        is_wanted_again = at_once or key in file.requested
        if is_wanted_again and shutil.disk_usage(self.folder).free > _SPARE_BYTES:
            file.write(key, arrays)
        file.requested.add(key)
        return arrays


class _ArrayFile:
    """The arrays of one owner in the frame cache, by key."""

    def __init__(self, folder: Path) -> None:
        self.requested: set[Hashable] = set()
        self._file = AppendOnlyFile(folder)
        # A key has the offset of its first array, and the shape and type of each.
        self._index: dict[Hashable, tuple[int, list[tuple[tuple[int, ...], np.dtype]]]] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._index

    def write(self, key: Hashable, arrays: Arrays) -> None:
        try:
            offset = self._file.append(*(np.ascontiguousarray(array).data for array in arrays))
        except (ComboError, OSError) as error:
            log.debug("Arrays will be made again, as they cannot be kept: %s", error)
        else:
            self._index[key] = offset, [(array.shape, array.dtype) for array in arrays]

    def read(self, key: Hashable) -> Arrays:
        offset, layouts = self._index[key]
        arrays = [np.empty(shape, dtype) for shape, dtype in layouts]
        self._file.read_into(offset, *(array.data for array in arrays))
        return arrays


class Doubt(NamedTuple):
    """A stretch whose words a model has given, and the weight of its frames in training.

    Its ends are shares of the utterance's length, so they hold at any speed and frame rate. Where
    two overlap, the later one counts.
    """

    start: float
    end: float
    weight: float  # from zero to one


class Utterance(NamedTuple):
    """What training and decoding need to know of an utterance, beside its features."""

    id: str
    speaker: str
    words: tuple[str, ...]
    length: int  # in frames
    doubts: tuple[Doubt, ...] = ()  # A person's transcript has none.

    def weights(self, steps: int) -> np.ndarray:
        """Return the weight in training of each of ``steps`` equal steps, as float32.

        >>> Utterance("a", "anna", ("yes",), 40, (Doubt(0.5, 0.75, 0.25),)).weights(4).tolist()
        [1.0, 1.0, 0.25, 1.0]
        """
        weights = np.ones(steps, np.float32)
        for start, end, weight in self.doubts:
            weights[round(start * steps) : round(end * steps)] = weight
        return weights


@dataclass(frozen=True)
class AudioReader:
    """The cuts from which the samples of a dataset's utterances are read."""

    cuts: Mapping[str, "Cut"] = field(default_factory=dict)  # by utterance id
    sample_rate: int = 0

    def read(self, utterance: Utterance) -> Tensor:
        """Return an utterance's samples, in [-1, 1] and on the CPU."""
        return torch.from_numpy(read_audio(self.cuts[utterance.id], self.sample_rate))


@dataclass(frozen=True)
class Batch:
    """Some utterances and their features. It is what a front end reads."""

    utterances: Sequence[Utterance]
    features: Mapping[str, Frames]  # by name, such as mfcc. All have the same lengths.
    transforms: Transforms = field(default_factory=dict)
    frame_cache: FrameCache | None = None
    recordings: AudioReader = field(default_factory=AudioReader)

    @property
    def audio(self) -> list[Tensor]:
        """Return each utterance's samples, at the front end's rate, in [-1, 1] and on the CPU."""
        return [self.recordings.read(utterance) for utterance in self.utterances]

    def archived(self) -> "Batch":
        """Return this batch with its features as they were before their extractors were trained."""
        if not isinstance(self.features, _ReadOnDemand):
            return self
        data = replace(self.features.data, live={})
        return replace(self, features=_ReadOnDemand(data, self.utterances))

    @property
    def lengths(self) -> np.ndarray:
        """Return the number of frames in each utterance."""
        return np.array([utterance.length for utterance in self.utterances])

    @property
    def splits(self) -> np.ndarray:
        """Return the first frame of each utterance, and the end of the last."""
        return splits_of(self.lengths)

    def speakers(self) -> list[tuple[str, range]]:
        """Return the speaker of each run of utterances, and the indices of that run."""
        runs, first = [], 0
        for speaker, utterances in groupby(self.utterances, lambda utterance: utterance.speaker):
            end = first + len(list(utterances))
            runs.append((speaker, range(first, end)))
            first = end
        return runs


@dataclass(frozen=True)
class Dataset:
    """A sequence of fixed batches of utterances. Only the batches in use are in memory.

    A speaker's utterances are side by side, except after :meth:`by_length`.

    Attributes:
        archives: The archive of each feature, by its name.
        device: Where the frames of a batch are put.
        transforms: The speakers' transforms, if they have been adapted to.
        batch_frames: The most frames in a batch, unless one utterance has more.
        frame_cache: The frame cache, for graphs and for the output of front ends that are not
            trained.
        live: The features whose extractors are being trained, by name. They are computed for each
            batch, in place of what the archive has.
    """

    archives: Mapping[str, AnyArchive]
    utterances: Sequence[Utterance]
    device: torch.device
    transforms: Transforms = field(default_factory=dict)
    batch_frames: int = BATCH_FRAMES
    frame_cache: FrameCache | None = None
    audio: AudioReader = field(default_factory=AudioReader)
    live: Mapping[str, Callable[[Batch], Frames]] = field(default_factory=dict)

    @staticmethod
    def of(
        cuts: Iterable["Cut"], archives: Mapping[str, AnyArchive], device: torch.device
    ) -> "Dataset":
        """Return the dataset of ``cuts``, whose features are in ``archives``, sorted by speaker."""
        archive, utterances = next(iter(archives.values())), []
        for cut in sorted(cuts, key=speaker_of):
            text = " ".join(supervision.text or "" for supervision in cut.supervisions)
            words = tuple(text.split())
            utterances.append(Utterance(cut.id, speaker_of(cut), words, archive.length(cut.id)))
        return Dataset(archives, utterances, device)

    @property
    def num_frames(self) -> int:
        return sum(utterance.length for utterance in self.utterances)

    def subset(self, ids: Collection[str]) -> "Dataset":
        """Return a dataset of the utterances that have these ids, in new batches."""
        wanted = set(ids)
        return replace(
            self, utterances=[utterance for utterance in self.utterances if utterance.id in wanted]
        )

    def shortest(self, count: int) -> "Dataset":
        """Return a dataset of the ``count`` shortest utterances."""
        ordered = sorted(self.utterances, key=lambda utterance: utterance.length)
        return self.subset([utterance.id for utterance in ordered[:count]])

    def sampled(self, frames: int) -> "Dataset":
        """Return evenly spread utterances, with about ``frames`` of each speaker who has more."""
        sample: list[Utterance] = []
        for _, group in groupby(self.utterances, lambda utterance: utterance.speaker):
            utterances = list(group)
            total = sum(utterance.length for utterance in utterances)
            sample += utterances[:: max(round(total / frames), 1)]
        return replace(self, utterances=sample)

    def with_archives(self, archives: Mapping[str, AnyArchive]) -> "Dataset":
        """Return the same batches with more features."""
        return replace(self, archives={**self.archives, **archives})

    def with_transcripts(self, transcripts: Mapping[str, Sequence[str]]) -> "Dataset":
        """Return the same batches with other words, such as a recogniser's, by utterance id."""
        utterances = [
            utterance._replace(words=tuple(transcripts[utterance.id]))
            for utterance in self.utterances
        ]
        return replace(self, utterances=utterances)

    def with_doubts(self, doubts: Mapping[str, tuple[Doubt, ...]]) -> "Dataset":
        """Return the same batches, with the doubts of the model-labelled utterances by id."""
        utterances = [
            utterance._replace(doubts=doubts.get(utterance.id, ())) for utterance in self.utterances
        ]
        return replace(self, utterances=utterances)

    def adapted(self, transforms: Transforms) -> "Dataset":
        """Return the same batches with these speaker transforms."""
        return replace(self, transforms=transforms)

    def by_length(self, frames: int = 100_000) -> "Dataset":
        """Return large batches of like lengths, which a GPU searches or scores together."""
        utterances = sorted(self.utterances, key=lambda utterance: -utterance.length)
        return replace(self, utterances=utterances, batch_frames=frames)

    @cached_property
    def groups(self) -> list[list[Utterance]]:
        """Return the utterances of each batch."""
        return pack(self.utterances, lambda utterance: utterance.length, self.batch_frames)

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, index: int) -> Batch:
        utterances = self.groups[index]
        features = _ReadOnDemand(self, utterances)
        return Batch(utterances, features, self.transforms, self.frame_cache, self.audio)


@dataclass(frozen=True)
class _ReadOnDemand(Mapping[str, Frames]):
    """The features of a batch, of which each is read or computed whenever it is looked up."""

    data: "Dataset"
    utterances: Sequence[Utterance]

    def __getitem__(self, name: str) -> Frames:
        if name in self.data.live:
            return self.data.live[name](Batch(self.utterances, {}, recordings=self.data.audio))
        ids = [utterance.id for utterance in self.utterances]
        return self.data.archives[name].read(ids, self.data.device)

    def __iter__(self) -> Iterator[str]:
        return iter(self.data.archives)

    def __len__(self) -> int:
        return len(self.data.archives)
