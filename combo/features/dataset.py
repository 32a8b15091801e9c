"""Cepstra cached on disk, and streamed in batches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from combo.common import storage
from combo.common.errors import require
from combo.common.parallel import parallel_map
from combo.common.ragged import pack, splits_of
from combo.corpus.audio import read_audio, speaker_of
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.features.layers import transform_utterances
from combo.features.normalisation import estimate_normalisation, normalise, utterance_moments

if TYPE_CHECKING:
    from lhotse.cut import Cut

BATCH_FRAMES = 20_000
_EXTRACTION_SECONDS = 100.0


class Utterance(NamedTuple):
    id: str
    speaker: str
    words: tuple[str, ...]
    row: int  # in the archive
    length: int  # in frames


@dataclass(frozen=True)
class Batch:
    utterances: Sequence[Utterance]
    cepstra: Frames
    transforms: Tensor | None = None  # each utterance's speaker transform, (utterances, D, D + 1)

    def speakers(self) -> list[tuple[str, range]]:
        """Each speaker, and the places of their utterances."""
        runs = groupby(range(len(self.utterances)), lambda place: self.utterances[place].speaker)
        return [(name, range(places[0], places[-1] + 1)) for name, (*places,) in runs]

    def adapt(self, frames: Frames) -> Frames:
        """``frames`` through the speakers' transforms, if there are any."""
        return frames if self.transforms is None else transform_utterances(frames, self.transforms)


def write_archive(folder: Path, cuts: Sequence["Cut"], front_end: FrontEnd) -> None:
    """Extract the cepstra of ``cuts`` into ``folder``, with their normalisation."""
    require(cuts, "There are no utterances to extract features from.")

    speakers, warps = [speaker_of(cut) for cut in cuts], {}
    if front_end.warper is not None:
        warps = front_end.warper.choose_for_speakers(cuts, front_end.extractor)

    def extract(run: Sequence["Cut"]) -> tuple[np.ndarray, np.ndarray, Tensor]:
        waveforms = [torch.from_numpy(read_audio(cut, front_end.sample_rate)) for cut in run]
        frames = front_end.extractor(waveforms, warp_of(run[0]))
        return frames.values.cpu().numpy(), frames.lengths, utterance_moments(frames).cpu()

    def warp_of(cut: "Cut") -> float:
        return warps.get(speaker_of(cut), 1.0)

    lengths, moments = [], []
    alike = [list(group) for _, group in groupby(cuts, warp_of)]
    runs = [
        run for group in alike for run in pack(group, lambda cut: cut.duration, _EXTRACTION_SECONDS)
    ]
    with (folder / "cepstra.f32").open("wb") as file:
        for values, run_lengths, run_moments in parallel_map(extract, runs, "Features"):
            file.write(values.tobytes())
            lengths.append(run_lengths)
            moments.append(run_moments)
    normalisation = estimate_normalisation(torch.cat(moments), speakers, front_end.config)
    storage.save([splits_of(np.concatenate(lengths)), normalisation], folder / "index.json")


@dataclass(frozen=True)
class Dataset:
    """Utterances in fixed batches, a speaker's side by side. Only a batch is ever in memory."""

    file: Path
    splits: np.ndarray
    normalisation: Tensor
    utterances: Sequence[Utterance]
    device: torch.device
    transforms: dict[str, Tensor] = field(default_factory=dict)  # by speaker: for all, or none
    batch_frames: int = BATCH_FRAMES

    @staticmethod
    def open(folder: Path, cuts: Sequence["Cut"], device: torch.device) -> "Dataset":
        """Open what :func:`write_archive` made from the same cuts."""
        splits, normalisation = storage.load(folder / "index.json")
        file = folder / "cepstra.f32"
        size = splits[-1] * normalisation.shape[2] * 4
        require(file.is_file() and file.stat().st_size == size, f"{file} is missing or truncated.")
        utterances = []
        for row, (cut, length) in enumerate(zip(cuts, np.diff(splits).tolist(), strict=True)):
            words = " ".join(part.text or "" for part in cut.supervisions).split()
            utterances.append(Utterance(cut.id, speaker_of(cut), tuple(words), row, length))
        utterances.sort(key=lambda utterance: utterance.speaker)
        return Dataset(file, splits, normalisation, utterances, device)

    @property
    def num_frames(self) -> int:
        return sum(utterance.length for utterance in self.utterances)

    def shortest(self, count: int) -> "Dataset":
        """The ``count`` shortest utterances."""
        kept = set(sorted(self.utterances, key=lambda utterance: utterance.length)[:count])
        return replace(self, utterances=[each for each in self.utterances if each in kept])

    def with_transcripts(self, transcripts: Mapping[str, Sequence[str]]) -> "Dataset":
        """The same batches with other words, such as a recogniser's."""
        utterances = [each._replace(words=tuple(transcripts[each.id])) for each in self.utterances]
        return replace(self, utterances=utterances)

    def adapted(self, transforms: dict[str, Tensor]) -> "Dataset":
        """The same batches, with these speaker transforms."""
        return replace(self, transforms=transforms)

    @cached_property
    def groups(self) -> list[list[Utterance]]:
        """The utterances of each batch."""
        return pack(self.utterances, lambda utterance: utterance.length, self.batch_frames)

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, index: int) -> Batch:
        utterances = self.groups[index]
        lengths = np.array([utterance.length for utterance in utterances])
        values = np.empty((lengths.sum(), self.normalisation.shape[2]), np.float32)
        parts = np.split(values, lengths.cumsum()[:-1])
        with self.file.open("rb") as file:
            for utterance, part in zip(utterances, parts, strict=True):
                file.seek(self.splits[utterance.row] * values.shape[1] * values.itemsize)
                file.readinto(part.data)
        cepstra = Frames(torch.from_numpy(values).to(self.device), lengths)
        normalisation = self.normalisation[[utterance.row for utterance in utterances]]
        transforms = None
        if self.transforms:
            transforms = torch.stack([self.transforms[each.speaker] for each in utterances])
            transforms = transforms.to(self.device)
        return Batch(utterances, normalise(cepstra, normalisation.to(self.device)), transforms)
