"""One feature's frames for many utterances, on disk."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from combo.common import storage
from combo.common.device import upload
from combo.common.errors import require
from combo.common.files import TemporaryFolder, writing
from combo.common.memory import budget
from combo.common.ragged import expand, joined_spans, splits_of
from combo.features.config import FeatureConfig
from combo.features.frames import Frames
from combo.features.normalisation import estimate_normalisation, normalise, utterance_moments
from combo.features.speaker import current_speaker

_VALUES, _INDEX = "frames.bin", "index.json"
_RESIDENT_SHARE = 1 / 16  # of the budget of a GPU, for one archive


@dataclass(frozen=True)
class Archive:
    file: Path
    rows: dict[str, int]  # by utterance id
    splits: np.ndarray
    normalisation: Tensor  # the scale and offset of each row, applied as it is read
    is_half: bool  # whether the file has 16 bits for a value, and not 32
    owned: TemporaryFolder | None = None  # which holds the file for as long as this archive lives

    @staticmethod
    def write(
        folder: Path | None,
        pieces: Iterable[Frames],
        speakers: dict[str, str],
        config: FeatureConfig,
        is_half: bool = False,
        extractor: object = None,
    ) -> None:
        """``speakers`` is by utterance id, in the order in which ``pieces`` hold them.

        With no ``folder``, this process only takes its part in making the pieces. ``extractor`` is
        what made them, for a speaker who is known from earlier calls.
        """
        if folder is None:
            deque(pieces, maxlen=0)
            return
        lengths, moments = [], []
        with writing(folder / _VALUES), (folder / _VALUES).open("wb") as file:
            for frames in pieces:
                file.write(frames.values.cpu().to(_dtype(is_half)).numpy().tobytes())
                lengths.append(frames.lengths)
                if config.normalise_by == "none":  # no moments are needed
                    frames = Frames(frames.values[:0], 0 * frames.lengths)
                moments.append(utterance_moments(frames).cpu())
        sums = torch.cat(moments)
        if (known := current_speaker()) and config.normalise_by == "speaker":
            sums = known.add(extractor, sums.sum(0)).expand_as(sums)
        normalisation = estimate_normalisation(sums, list(speakers.values()), config)
        index = [list(speakers), splits_of(np.concatenate(lengths)), normalisation, is_half]
        storage.save(index, folder / _INDEX)

    @staticmethod
    def open(folder: Path) -> "Archive":
        names, splits, normalisation, is_half = storage.load(folder / _INDEX)
        file, size = folder / _VALUES, splits[-1] * normalisation.shape[2] * (2 if is_half else 4)
        require(file.is_file() and file.stat().st_size == size, f"{file} is missing or truncated.")
        rows = {name: row for row, name in enumerate(names)}
        return Archive(file, rows, splits, normalisation, is_half)

    @staticmethod
    def temporary(write: Callable[[Path], None]) -> "Archive":
        """What ``write`` puts in a folder, which is deleted with the result."""
        folder = TemporaryFolder()
        write(folder.path)
        return replace(Archive.open(folder.path), owned=folder)

    def length(self, name: str) -> int:
        """The frames of one utterance."""
        return int(self.splits[self.rows[name] + 1] - self.splits[self.rows[name]])

    def read(self, names: Sequence[str], device: torch.device) -> Frames:
        """Return the normalised frames of these utterances."""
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
            with budget(device) as room:
                fits = 4 * self.splits[-1] * self.normalisation.shape[2] <= _RESIDENT_SHARE * room
                if device not in self._resident:  # as another thread may have had its turn first
                    every = np.arange(len(self.rows))
                    values = self._normalised(every, device).values if fits else None
                    self._resident[device] = values
        return self._resident[device]

    @cached_property
    def _resident(self) -> dict[torch.device, Tensor | None]:
        return {}

    def _normalised(self, rows: np.ndarray, device: torch.device) -> Frames:
        frames = self._from_file(rows, device)
        if self._is_plain:
            return frames
        return normalise(frames, upload(self.normalisation[rows], device))

    def _from_file(self, rows: np.ndarray, device: torch.device) -> Frames:
        firsts, ends = self.splits[rows], self.splits[rows + 1]
        size = (int((ends - firsts).sum()), self.normalisation.shape[2])
        values = torch.empty(size, dtype=_dtype(self.is_half), pin_memory=device.type == "cuda")
        unfilled = values.numpy()
        with self.file.open("rb") as file:
            for first, end in joined_spans(firsts, ends):
                file.seek(first * size[1] * unfilled.itemsize)
                file.readinto(unfilled[: end - first].data)
                unfilled = unfilled[end - first :]
        return Frames(values.to(device, non_blocking=True).float(), ends - firsts)

    @cached_property
    def _is_plain(self) -> bool:
        scales, offsets = self.normalisation.unbind(1)
        return bool((scales == 1).all() and not offsets.any())


def _dtype(is_half: bool) -> torch.dtype:
    return torch.float16 if is_half else torch.float32
