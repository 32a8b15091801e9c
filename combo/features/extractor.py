"""The base classes of the features that are computed from audio.

:class:`Extractor` cuts a waveform into frames as Kaldi does with ``--snip-edges=true``, with dither
and the Povey window. :class:`WaveformExtractor` sees a whole utterance, and its own frames are
interpolated to the same times. So any features of one utterance can stand side by side.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.errors import require
from combo.common.storable import storable
from combo.config.features import MfccConfig
from combo.features.frames import Frames

storable(MfccConfig)

ENERGY_FLOOR = torch.finfo(torch.float32).eps

_FULL_SCALE = 32768.0  # As in Kaldi, extractors work in steps of 16-bit audio.
_NOISE_FRAMES = 509  # The dither is fixed, so that features can be repeated. It has this period.
_CPU_BLOCK_FRAMES, _GPU_BLOCK_FRAMES = 256, 65536  # that are transformed at once
_SLACK_FRAMES = 2  # By its padding, a module may lose or gain this many frames at the end.


class Extractor(nn.Module):
    """A module from waveforms in [-1, 1] to frames. No utterance's result depends on its batch.

    A subclass defines :meth:`transform`, or :meth:`_extract` if it reads samples beyond a frame's
    own.

    Args:
        framing: Gives the frames' length and shift, the dither and the band.
        dimension: The number of values in a frame.

    Attributes:
        name: The name under which a dataset holds the feature.
        is_normalised: Whether it is normalised as ``features.normalise_by`` says.
        scales_with_gain: Whether a louder recording scales it, so its variance must be normalised.
        is_costly: Whether extraction is so slow that it should save its work as it goes.
        is_half: Whether it is stored in 16 bits, which is enough for a network.
        score_scale: The weight of Gaussians' scores on 40 of its values, relative to those on MFCC.
    """

    name: str
    is_normalised: ClassVar[bool] = True
    scales_with_gain: ClassVar[bool] = False
    is_costly: ClassVar[bool] = False
    is_half: ClassVar[bool] = False
    score_scale: ClassVar[float] = 1.0
    window: Tensor
    noise: Tensor

    def __init__(self, framing: MfccConfig, sample_rate: int, dimension: int) -> None:
        super().__init__()
        self.framing, self.sample_rate, self.dimension = framing, sample_rate, dimension
        self.frame_samples = int(framing.frame_seconds * sample_rate)
        self.shift_samples = int(framing.shift_seconds * sample_rate)
        self.fft_size = 2 ** math.ceil(math.log2(self.frame_samples))
        low, high = framing.low_hertz, framing.high_hertz
        if high <= 0:  # As in Kaldi, it is then an offset from half the rate.
            high += sample_rate / 2
        require(
            0 <= low < high <= sample_rate / 2,
            f"features.mfcc: {low} to {high} Hz is no band of {sample_rate} Hz audio.",
        )
        self.band = (low, high)
        noise = np.random.RandomState(0).randn(_NOISE_FRAMES, self.frame_samples) * framing.dither
        self._register_constants(
            window=torch.hann_window(self.frame_samples, periodic=False) ** 0.85,
            noise=torch.from_numpy(noise).float(),
        )

    @property
    def frame_shift(self) -> float:
        """Return the seconds from one frame to the next."""
        return self.shift_samples / self.sample_rate

    @property
    def _block_frames(self) -> int:
        return _CPU_BLOCK_FRAMES if self.window.device.type == "cpu" else _GPU_BLOCK_FRAMES

    def forward(self, waveforms: Sequence[Tensor], warp: float = 1.0) -> Frames:
        """Return the frames of several waveforms, each of shape (samples,).

        Only whole frames are made, so a waveform shorter than one gives none. A ``warp`` under one
        moves the filters up in frequency, as for a short vocal tract.
        """
        sizes = np.array([len(waveform) for waveform in waveforms], dtype=np.int64)
        lengths = np.maximum((sizes - self.frame_samples) // self.shift_samples + 1, 0)
        if not lengths.any():
            return Frames(self.window.new_zeros(0, self.dimension), lengths)
        return Frames(self._extract(waveforms, lengths, warp), lengths)

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        """Return the ``lengths`` frames of the waveforms, end to end: (frames, dimension)."""
        device = self.window.device
        sizes = np.array([len(waveform) for waveform in waveforms], dtype=np.int64)
        positions = np.concatenate([np.arange(length) for length in lengths])
        starts = np.repeat(np.cumsum(sizes) - sizes, lengths) + positions * self.shift_samples
        # This is a view, whose row i is the frame that starts at sample i.
        samples = torch.cat(list(waveforms)).to(device).unfold(0, self.frame_samples, 1)
        index = torch.from_numpy(np.stack([starts, positions % _NOISE_FRAMES])).to(device)
        values, block = self.window.new_empty(len(starts), self.dimension), self._block_frames
        for first in range(0, len(values), block):
            sample_rows, noise_rows = index[:, first : first + block]
            frames = self.noise.index_select(0, noise_rows)
            frames.add_(samples[sample_rows], alpha=_FULL_SCALE)
            frames = frames - frames.mean(dim=1, keepdim=True)
            values[first : first + block] = self.transform(frames, warp)
        return values

    def _excerpt(self, waveform: Tensor, start: int, count: int) -> Tensor:
        """Return ``count`` dithered samples from ``start``. Beyond an end, its sample repeats."""
        noise = self.noise.view(-1)
        inside = waveform[max(start, 0) : start + count].to(noise)
        before = max(-start, 0)
        after = count - before - len(inside)
        samples = torch.cat([inside[:1].expand(before), inside, inside[-1:].expand(after)])
        positions = torch.arange(start, start + count, device=noise.device) % len(noise)
        return noise.index_select(0, positions).add_(samples, alpha=_FULL_SCALE)

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        """Turn dithered frames of zero mean, (frames, samples), into (frames, dimension)."""
        raise NotImplementedError

    def squared_spectrum(self, frames: Tensor, preemphasis: float) -> Tensor:
        """Return the windowed FFT's real and imaginary parts, squared: (frames, fft_size + 2).

        The two parts of a bin are side by side. They are added by the matrix product that follows,
        whose matrix has each row twice.
        """
        if preemphasis:
            previous = torch.cat([frames[:, :1], frames[:, :-1]], dim=1)
            frames = frames.sub(previous, alpha=preemphasis)
        spectra = torch.fft.rfft(frames * self.window, self.fft_size)
        return torch.view_as_real(spectra).flatten(1).square()

    def _register_constants(self, **constants: Tensor) -> None:
        """Set attributes that follow the module to its device, and are never saved."""
        for name, value in constants.items():
            self.register_buffer(name, value.contiguous(), persistent=False)


class WaveformExtractor(Extractor):
    """An extractor that sees a whole utterance, and has frames of its own.

    A subclass defines :meth:`encode`, whose frames are interpolated to those of the MFCC. It is
    given one utterance at a time, so no result can depend on the batch.

    Args:
        shift_seconds: The time from one of its own frames to the next.
        start_seconds: The time of the centre of its first frame. The default is half a shift.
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
        """Turn samples in [-1, 1], (samples,), into (frames, dimension), on this device."""
        raise NotImplementedError

    def encode_several(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        """Encode each waveform. A subclass may batch them, if none then depends on the others."""
        return [self.encode(waveform) for waveform in waveforms]

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        padded = [self._on_device(waveforms[index]) for index in np.flatnonzero(lengths).tolist()]
        parts = zip(padded, self.encode_several(padded), lengths[lengths > 0].tolist(), strict=True)
        return torch.cat([self._at_frame_times(*part) for part in parts])

    def _on_device(self, waveform: Tensor) -> Tensor:
        # Silence fills up a waveform that is too short for one of the module's own frames.
        min_samples = math.ceil((2 * self.start_seconds + self.shift_seconds) * self.sample_rate)
        waveform = upload(waveform, self.window.device).to(self.window.dtype)
        return nn.functional.pad(waveform, (0, max(min_samples - len(waveform), 0)))

    def _at_frame_times(self, waveform: Tensor, values: Tensor, length: int) -> Tensor:
        """Interpolate the module's own frames to the centres of ``length`` frames of MFCC."""
        self._check(values, len(waveform) / self.sample_rate)

        centres = np.arange(length) * self.shift_samples + self.frame_samples / 2
        positions = (centres / self.sample_rate - self.start_seconds) / self.shift_seconds
        return _interpolate(values.float(), positions)

    def _check(self, values: Tensor, seconds: float) -> None:
        """Raise unless :meth:`encode` gave the shape that it should for so much audio."""
        method = f"{type(self).__name__}.encode"
        actual = tuple(values.shape) if isinstance(values, Tensor) else f"a {type(values).__name__}"
        require(
            isinstance(values, Tensor) and values.shape[1:] == (self.dimension,),
            f"{method} must give a tensor of shape (frames, {self.dimension}), and gave {actual}.",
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


@storable
class Samples(Extractor):
    """The waveform itself as a feature, for an emission model that reads audio.

    A frame is one shift of samples about its centre, so that the rows join up to the waveform.
    """

    name = "audio"
    is_normalised = False

    def __init__(self, framing: MfccConfig, sample_rate: int) -> None:
        super().__init__(framing, sample_rate, int(framing.shift_seconds * sample_rate))

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        first = (self.frame_samples - self.shift_samples) // 2
        pairs = zip(waveforms, lengths * self.shift_samples, strict=True)
        samples = torch.cat([waveform[first : first + count] for waveform, count in pairs])
        return samples.view(-1, self.shift_samples).to(self.window.device)


def lifter_weights(cepstra: int, lifter: float) -> Tensor:
    """Return Kaldi's sine lifter, which evens out the cepstra's ranges. Zero turns it off."""
    if not lifter:
        return torch.ones(cepstra)
    return 1 + lifter / 2 * (math.pi * torch.arange(cepstra) / lifter).sin()


def _interpolate(values: Tensor, positions: np.ndarray) -> Tensor:
    """Return the rows at fractional ``positions``. Beyond an end, its row repeats."""
    positions = positions.clip(0, len(values) - 1)
    neighbours = np.stack([np.floor(positions), np.ceil(positions)]).astype(np.int64)
    before, after = (values.index_select(0, rows) for rows in upload(neighbours, values.device))
    fractions = upload((positions % 1).astype(np.float32), values.device)
    return torch.lerp(before, after, fractions[:, None])
