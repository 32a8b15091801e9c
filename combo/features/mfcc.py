"""Mel-frequency cepstral coefficients, as Kaldi defines them, with C0 in place of energy."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.audio_maths import torchaudio
from combo.common.errors import require
from combo.common.storage import storable
from combo.features.config import MfccConfig
from combo.features.frames import Frames

storable(MfccConfig)

_FULL_SCALE = 32768.0
_NOISE_FRAMES = 509  # the dither repeats after this many frames
_CPU_BLOCK, _GPU_BLOCK = 256, 65536  # frames transformed at once


@functools.cache
def _mel_filters(
    bins: int, fft_size: int, rate: int, band: tuple[float, float], warp: float
) -> Tensor:
    """A row for the real and for the imaginary part of each FFT bin, up to half the rate."""
    knees = (band[0] + 80, band[1] * 15 / 16)  # the warp is linear between these
    filters, _ = torchaudio().compliance.kaldi.get_mel_banks(
        bins, fft_size, rate, *band, *knees, warp
    )
    return nn.functional.pad(filters, (0, 1)).T.repeat_interleave(2, dim=0)


@storable
class Mfcc(nn.Module):
    """Waveforms in [-1, 1] to cepstra. An utterance's result does not depend on its batch."""

    window: Tensor
    noise: Tensor
    cosines: Tensor

    def __init__(self, config: MfccConfig, sample_rate: int) -> None:
        super().__init__()
        self.config, self.sample_rate = config, sample_rate
        self.frame_samples = int(config.frame_seconds * sample_rate)
        self.shift_samples = int(config.shift_seconds * sample_rate)
        self.fft_size = 2 ** math.ceil(math.log2(self.frame_samples))
        high = config.high_hertz if config.high_hertz > 0 else sample_rate / 2 + config.high_hertz
        require(
            0 <= config.low_hertz < high <= sample_rate / 2,
            f"features.mfcc: {config.low_hertz} to {high} Hz is no band of {sample_rate} Hz audio.",
        )
        self.band = (config.low_hertz, high)
        cosines = torchaudio().functional.create_dct(config.cepstra, config.mel_bins, "ortho")
        if config.lifter:
            phase = math.pi * torch.arange(config.cepstra) / config.lifter
            cosines = cosines * (1 + config.lifter / 2 * phase.sin())
        noise = np.random.RandomState(0).randn(_NOISE_FRAMES, self.frame_samples) * config.dither
        buffers = {
            "window": torch.hann_window(self.frame_samples, periodic=False) ** 0.85,
            "noise": torch.from_numpy(noise).float(),
            "cosines": cosines,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous(), persistent=False)

    @property
    def frame_shift(self) -> float:
        """Seconds from one frame to the next."""
        return self.shift_samples / self.sample_rate

    def forward(self, waveforms: Sequence[Tensor], warp: float = 1.0) -> Frames:
        """Only whole frames are made, so a waveform shorter than one gives none.

        A ``warp`` under one moves the filters up in frequency, as for a short vocal tract.
        """
        device = self.window.device
        sizes = np.array([len(waveform) for waveform in waveforms], dtype=np.int64)
        lengths = np.maximum((sizes - self.frame_samples) // self.shift_samples + 1, 0)
        if not lengths.any():
            return Frames(self.window.new_zeros(0, self.config.cepstra), lengths)
        positions = np.concatenate([np.arange(length) for length in lengths])
        starts = np.repeat(np.cumsum(sizes) - sizes, lengths) + positions * self.shift_samples
        samples = torch.cat(list(waveforms)).to(device).unfold(0, self.frame_samples, 1)
        block = _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK
        index = torch.from_numpy(np.stack([starts, positions % _NOISE_FRAMES])).to(device)
        filters = _mel_filters(
            self.config.mel_bins, self.fft_size, self.sample_rate, self.band, warp
        )
        filters, cepstra = filters.to(device), []
        for start, noise in index.split(block, dim=1):
            frames = self.noise.index_select(0, noise).add_(samples[start], alpha=_FULL_SCALE)
            cepstra.append(self._cepstra(frames, filters))
        return Frames(torch.cat(cepstra), lengths)

    def _cepstra(self, frames: Tensor, filters: Tensor) -> Tensor:
        frames = frames - frames.mean(dim=1, keepdim=True)
        previous = torch.cat([frames[:, :1], frames[:, :-1]], dim=1)
        frames = frames.sub(previous, alpha=self.config.preemphasis) * self.window
        squares = torch.view_as_real(torch.fft.rfft(frames, self.fft_size)).flatten(1).square()
        energies = (squares @ filters).clamp(min=torch.finfo(torch.float32).eps)
        return energies.log() @ self.cosines
