"""Utterances in batches, whose features are streamed from archives."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import pack, splits_of
from combo.corpus.audio import read_audio, speaker_of
from combo.features.archive import Archive
from combo.features.frames import Frames
from combo.features.spool import Spool

if TYPE_CHECKING:
    from lhotse.cut import Cut

BATCH_FRAMES = 20_000

# By kind of adaptation, and then by speaker. A kind that is there has every speaker.
Transforms = dict[str, dict[str, Tensor]]


class Utterance(NamedTuple):
    id: str
    speaker: str
    words: tuple[str, ...]
    length: int  # in frames


@dataclass(frozen=True)
class Audio:
    """Where the samples of a dataset's utterances are read from."""

    cuts: Mapping[str, "Cut"] = field(default_factory=dict)  # by utterance id
    sample_rate: int = 0

    def read(self, utterance: Utterance) -> Tensor:
        return torch.from_numpy(read_audio(self.cuts[utterance.id], self.sample_rate))


@dataclass(frozen=True)
class Batch:
    utterances: Sequence[Utterance]
    features: Mapping[str, Frames]  # by name, such as mfcc; all have the same lengths
    transforms: Transforms = field(default_factory=dict)
    spool: Spool | None = None
    recordings: Audio = field(default_factory=Audio)

    @property
    def audio(self) -> list[Tensor]:
        """Each utterance's samples, at the front end's rate, in [-1, 1] and on the CPU."""
        return [self.recordings.read(utterance) for utterance in self.utterances]

    def archived(self) -> "Batch":
        """With the features as they were extracted, before any training of their extractors."""
        if not isinstance(self.features, _ReadOnDemand):
            return self
        data = replace(self.features.data, live={})
        return replace(self, features=_ReadOnDemand(data, self.utterances))

    @property
    def lengths(self) -> np.ndarray:
        return np.array([utterance.length for utterance in self.utterances])

    @property
    def splits(self) -> np.ndarray:
        """Utterance -> its frames."""
        return splits_of(self.lengths)

    def speakers(self) -> list[tuple[str, range]]:
        """Each speaker, and the places of their utterances."""
        runs = groupby(range(len(self.utterances)), lambda place: self.utterances[place].speaker)
        return [(name, range(places[0], places[-1] + 1)) for name, (*places,) in runs]


@dataclass(frozen=True)
class _ReadOnDemand(Mapping[str, Frames]):
    data: "Dataset"
    utterances: Sequence[Utterance]

    def __getitem__(self, name: str) -> Frames:
        if name in self.data.live:
            return self.data.live[name](Batch(self.utterances, {}, recordings=self.data.audio))
        return self.data.archives[name].read([u.id for u in self.utterances], self.data.device)

    def __iter__(self) -> Iterator[str]:
        return iter(self.data.archives)

    def __len__(self) -> int:
        return len(self.data.archives)


@dataclass(frozen=True)
class Dataset:
    """Utterances in fixed batches, a speaker's side by side. Only a batch is ever in memory."""

    archives: Mapping[str, Archive]
    utterances: Sequence[Utterance]
    device: torch.device
    transforms: Transforms = field(default_factory=dict)
    batch_frames: int = BATCH_FRAMES
    spool: Spool | None = None  # for graphs, and the output of front ends that are not trained
    audio: Audio = field(default_factory=Audio)
    live: Mapping[str, Callable[[Batch], Frames]] = field(default_factory=dict)  # before archives

    @staticmethod
    def of(
        cuts: Iterable["Cut"], archives: Mapping[str, Archive], device: torch.device
    ) -> "Dataset":
        """``archives`` hold the features of ``cuts``."""
        archive, utterances = next(iter(archives.values())), []
        for cut in sorted(cuts, key=speaker_of):
            words = tuple(" ".join(part.text or "" for part in cut.supervisions).split())
            utterances.append(Utterance(cut.id, speaker_of(cut), words, archive.length(cut.id)))
        return Dataset(archives, utterances, device)

    @property
    def num_frames(self) -> int:
        return sum(utterance.length for utterance in self.utterances)

    def only(self, ids: Collection[str]) -> "Dataset":
        """The utterances of these ids, in new batches."""
        kept = set(ids)
        return replace(self, utterances=[each for each in self.utterances if each.id in kept])

    def shortest(self, count: int) -> "Dataset":
        """The ``count`` shortest utterances."""
        ordered = sorted(self.utterances, key=lambda utterance: utterance.length)
        return self.only([utterance.id for utterance in ordered[:count]])

    def sampled(self, frames: int) -> "Dataset":
        """Evenly spread utterances, with about so many frames of each speaker who has more."""
        kept: list[Utterance] = []
        for _, (*own,) in groupby(self.utterances, lambda utterance: utterance.speaker):
            kept += own[:: max(round(sum(each.length for each in own) / frames), 1)]
        return replace(self, utterances=kept)

    def with_archives(self, archives: Mapping[str, Archive]) -> "Dataset":
        """The same batches, with more features."""
        return replace(self, archives={**self.archives, **archives})

    def with_transcripts(self, transcripts: Mapping[str, Sequence[str]]) -> "Dataset":
        """The same batches with other words, such as a recogniser's."""
        utterances = [each._replace(words=tuple(transcripts[each.id])) for each in self.utterances]
        return replace(self, utterances=utterances)

    def adapted(self, transforms: Transforms) -> "Dataset":
        """The same batches, with these speaker transforms."""
        return replace(self, transforms=transforms)

    def by_length(self, frames: int = 100_000) -> "Dataset":
        """Large batches of like lengths, which a GPU searches or scores together."""
        utterances = sorted(self.utterances, key=lambda utterance: -utterance.length)
        return replace(self, utterances=utterances, batch_frames=frames)

    @cached_property
    def groups(self) -> list[list[Utterance]]:
        """The utterances of each batch."""
        return pack(self.utterances, lambda utterance: utterance.length, self.batch_frames)

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, index: int) -> Batch:
        utterances = self.groups[index]
        features = _ReadOnDemand(self, utterances)
        return Batch(utterances, features, self.transforms, self.spool, self.audio)
