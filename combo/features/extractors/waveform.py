"""Extractors that see a whole utterance, and have frames of their own."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.errors import require
from combo.features.config import MfccConfig
from combo.features.extractors.base import Extractor

_SLACK_FRAMES = 2  # that a module may lose or gain at the end, as its padding has it


class WaveformExtractor(Extractor):
    """A subclass defines :meth:`encode`, whose frames are interpolated to those of the MFCC.

    That is given one utterance at a time, so no result can depend on the batch.

    Args:
        shift_seconds: From one of its own frames to the next.
        start_seconds: The time of the centre of its first frame. By default, half a shift.
    """

    def __init__(
        self,
        framing: MfccConfig,
        sample_rate: int,
        dimension: int,
        shift_seconds: float,
        start_seconds: float | None = None,
    ) -> None:
        super().__init__(framing, sample_rate, dimension)
        require(shift_seconds > 0, f"{type(self).__name__}: shift_seconds must be above zero.")
        self.shift_seconds = shift_seconds
        self.start_seconds = shift_seconds / 2 if start_seconds is None else start_seconds

    def encode(self, waveform: Tensor) -> Tensor:
        """Samples in [-1, 1], (samples,), to (frames, dimension). Both are on this device."""
        raise NotImplementedError

    def encode_several(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        """Encode each waveform. A subclass may batch them, if none then depends on the others."""
        return [self.encode(waveform) for waveform in waveforms]

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        padded = [self._on_device(waveforms[index]) for index in np.flatnonzero(lengths).tolist()]
        parts = zip(padded, self.encode_several(padded), lengths[lengths > 0].tolist(), strict=True)
        return torch.cat([self._at_frames(*part) for part in parts])

    def _on_device(self, waveform: Tensor) -> Tensor:
        # Silence fills up a waveform that is too short for one of the module's own frames.
        least = math.ceil((2 * self.start_seconds + self.shift_seconds) * self.sample_rate)
        waveform = upload(waveform, self.window.device).to(self.window.dtype)
        return nn.functional.pad(waveform, (0, max(least - len(waveform), 0)))

    def _at_frames(self, waveform: Tensor, values: Tensor, length: int) -> Tensor:
        self._check(values, len(waveform) / self.sample_rate)

        centres = np.arange(length) * self.shift_samples + self.frame_samples / 2
        places = (centres / self.sample_rate - self.start_seconds) / self.shift_seconds
        return _interpolate(values.float(), places)

    def _check(self, values: Tensor, seconds: float) -> None:
        method = f"{type(self).__name__}.encode"
        found = tuple(values.shape) if isinstance(values, Tensor) else f"a {type(values).__name__}"
        require(
            isinstance(values, Tensor) and values.shape[1:] == (self.dimension,),
            f"{method} must give a tensor of shape (frames, {self.dimension}), and gave {found}.",
        )
        # The last centre is at the very end if the module pads, and a start before it if not.
        padded = (seconds - self.start_seconds) / self.shift_seconds + 1
        unpadded = padded - self.start_seconds / self.shift_seconds
        fewest = max(math.ceil(min(padded, unpadded)) - _SLACK_FRAMES, 1)
        most = math.floor(max(padded, unpadded)) + _SLACK_FRAMES
        require(
            fewest <= len(values) <= most,
            f"{method} gave {len(values)} frames for {seconds:.2f} s of audio. With shift_seconds="
            f"{self.shift_seconds:g} and start_seconds={self.start_seconds:g}, it must give "
            f"{fewest} to {most}.",
        )


def _interpolate(values: Tensor, places: np.ndarray) -> Tensor:
    """The rows at fractional ``places``. The first and last stand in for those beyond the ends."""
    places = places.clip(0, len(values) - 1)
    rows = upload(np.stack([np.floor(places), np.ceil(places)]).astype(np.int64), values.device)
    before, after = (values.index_select(0, each) for each in rows)
    return torch.lerp(
        before, after, upload((places % 1).astype(np.float32), values.device)[:, None]
    )
