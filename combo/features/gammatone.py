"""Cepstra of the envelopes in a bank of gammatone filters.

The features are those of Schlüter, Bezrukov, Wagner and Ney, "Gammatone features and feature
combination for large vocabulary speech recognition".

The waveform is filtered in overlapping blocks, by FFT. Each filter is complex: the real part of
its output is that of the real gammatone, and the magnitude is its envelope. A filter passes a
narrow band, so a short inverse FFT of that band alone gives the envelope at a reduced rate.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from combo.audio.resampling import torchaudio
from combo.common.errors import require
from combo.common.storage import storable
from combo.config.features import GammatoneConfig, MfccConfig
from combo.features.extractor import ENERGY_FLOOR, Extractor
from combo.features.mfcc import warp_corners

storable(GammatoneConfig)

_REACH = 5.0  # bandwidths kept on either side of a centre, where the gain is 57 dB down
_RINGING = 16.0  # time constants after which a filter's response is 70 dB down
_FADE_HERTZ = 100.0  # on either side of half the rate, where a response fades out
_MIN_WINDOW = 10  # envelope samples in a frame, at the least
_CPU_SAMPLES, _GPU_SAMPLES = 2**17, 2**23  # filtered at once


def greenwood_centres(low: float, high: float, count: int) -> np.ndarray:
    """Frequencies at even steps along the human cochlea, 165.4 (10^(2.1 place) - 0.88) Hz."""
    offset = 165.4 * 0.88
    return np.geomspace(low + offset, high + offset, count) - offset


def _bandwidth(centre: float) -> float:
    """What gives a fourth-order filter Glasberg and Moore's equivalent rectangular bandwidth."""
    return 1.019 * (24.7 + centre / 9.26449)


def _response(hertz: np.ndarray, centre: float, rate: int) -> np.ndarray:
    """The sampled filter's gain up to half the rate, near which its mirror image adds to it."""
    gain = sum(
        (1 + 1j * (hertz - peak) / _bandwidth(centre)) ** -4 for peak in (centre, rate - centre)
    )
    past_half = ((hertz - rate / 2) / _FADE_HERTZ).clip(-1, 1)
    return gain * (1 - np.sin(math.pi / 2 * past_half)) / 2


@dataclass(frozen=True)
class _Blocks:
    """How a waveform is cut up for filtering."""

    rate: int
    frame_samples: int
    shift_samples: int
    shifts: int  # in a block

    @property
    def samples(self) -> int:
        return self.shifts * self.shift_samples

    def envelope_rate(self, centre: float) -> int:
        """Samples in a shift that hold a filter's band: 2^n or 3 * 2^n, for a quick FFT."""
        needed = self.shift_samples * max(
            2 * _REACH * _bandwidth(centre) / self.rate, _MIN_WINDOW / self.frame_samples
        )
        return min(base * 2 ** max(0, math.ceil(math.log2(needed / base))) for base in (2, 3))


@dataclass(frozen=True)
class _Group:
    """Neighbouring filters whose envelopes share a rate."""

    first_bins: list[int]  # where each band starts in a block's spectrum
    responses: Tensor  # (filters, 1, bins), complex
    window: Tensor  # (shifts that a frame touches, envelope samples in a shift)


@functools.lru_cache(maxsize=32)
def _filter_groups(
    centres: tuple[float, ...], blocks: _Blocks, preemphasis: float, device: torch.device
) -> list[_Group]:
    """The filters' responses on a block's FFT bins, with the pre-emphasis folded in."""
    groups, spacing = [], blocks.rate / blocks.samples
    span = math.ceil(blocks.frame_samples / blocks.shift_samples)
    for steps, members in itertools.groupby(centres, blocks.envelope_rate):
        bins, first_bins, responses = steps * blocks.shifts, [], []
        edge = np.minimum(np.arange(bins), np.arange(bins)[::-1]) / (0.05 * bins)
        taper = np.sin(math.pi / 2 * edge.clip(max=1)) ** 2  # a sharp cut would ring for long
        for centre in members:
            first = round(centre / spacing) - bins // 2
            hertz = (first + np.arange(bins)) * spacing
            emphasis = 1 - preemphasis * np.exp(-2j * math.pi * hertz / blocks.rate)
            gammatone = _response(hertz, centre, blocks.rate)
            first_bins.append(first % blocks.samples)
            responses.append(2 / blocks.samples * taper * emphasis * gammatone)
        place = np.arange(span * steps) / steps * blocks.shift_samples / (blocks.frame_samples - 1)
        window = np.sin(math.pi * place.clip(max=1)).reshape(span, steps) ** 2
        groups.append(
            _Group(
                first_bins,
                torch.from_numpy(np.stack(responses)[:, None]).to(device, torch.complex64),
                torch.from_numpy(window / window.sum()).to(device, torch.float32),
            )
        )
    return groups


def _spectral_windows(config: GammatoneConfig) -> Tensor:
    """Hann-weighted means of neighbouring filters, the last cut short: (filters, bands)."""
    starts = config.spectral_shift * torch.arange(config.bands)
    place = (torch.arange(config.filters)[:, None] - starts + 1) / (config.spectral_width + 1)
    weights = (math.pi * place.clamp(0, 1)).sin().square()
    return weights / weights.sum(dim=0)


@storable
class Gammatone(Extractor):
    """Envelopes, integrated over a frame and over neighbours, compressed and decorrelated.

    A root, unlike a logarithm, turns a recording's gain into a factor on every cepstrum, so these
    features call for normalised variances.
    """

    name = "gammatone"
    scales_with_gain = True
    spectral_windows: Tensor
    cosines: Tensor

    def __init__(self, config: GammatoneConfig, framing: MfccConfig, sample_rate: int) -> None:
        super().__init__(framing, sample_rate, config.cepstra)
        self.config = config
        low, high = max(config.low_hertz, self.band[0]), self.band[1] * 15 / 16
        require(
            low < high,
            f"method.gammatone.low_hertz: the lowest centre, {low} Hz, must be under the highest, "
            f"{high} Hz.",
        )
        self.centres = greenwood_centres(low, high, config.filters)
        self.lead = math.ceil(_RINGING / (2 * math.pi * _bandwidth(low)) / self.frame_shift)
        overlap = self.lead + math.ceil(self.frame_samples / self.shift_samples) + 1
        shifts = 2 ** math.ceil(math.log2(8 * overlap))
        self.blocks = _Blocks(sample_rate, self.frame_samples, self.shift_samples, shifts)
        self.useful_frames = shifts - overlap
        self._keep(
            spectral_windows=_spectral_windows(config),
            cosines=torchaudio().functional.create_dct(config.cepstra, config.bands, "ortho"),
        )

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        blocks = [
            (waveform, first, min(self.useful_frames, length - first))
            for waveform, length in zip(waveforms, lengths.tolist(), strict=True)
            for first in range(0, length, self.useful_frames)
        ]
        limit = _CPU_SAMPLES if self.window.device.type == "cpu" else _GPU_SAMPLES
        step = max(1, limit // self.blocks.samples)
        values, done = self.window.new_empty(int(lengths.sum()), self.dimension), 0
        for index in range(0, len(blocks), step):
            batch = blocks[index : index + step]
            samples = [
                self._excerpt(
                    waveform, (first - self.lead) * self.shift_samples, self.blocks.samples
                )
                for waveform, first, _ in batch
            ]
            bands = self._envelopes(torch.stack(samples), warp) @ self.spectral_windows
            cepstra = bands.clamp(min=ENERGY_FLOOR).pow(1 / self.config.root) @ self.cosines
            for block, (_, _, count) in zip(cepstra, batch, strict=True):
                values[done : done + count] = block[:count]
                done += count
        return values

    def _envelopes(self, samples: Tensor, warp: float) -> Tensor:
        """Blocks, (blocks, samples), to each frame's mean envelopes, (blocks, frames, filters)."""
        centres = tuple(np.interp(self.centres, *warp_corners(self.band, warp)))
        groups = _filter_groups(centres, self.blocks, self.framing.preemphasis, samples.device)
        turns = 1 + math.ceil(groups[-1].responses.shape[2] / self.blocks.samples)
        spectra = torch.fft.fft(samples).repeat(1, turns)  # a band may pass zero or half the rate
        means = []
        for group in groups:
            (filters, _, bins), (span, steps) = group.responses.shape, group.window.shape
            bands = torch.stack([spectra[:, first : first + bins] for first in group.first_bins])
            outputs = torch.fft.ifft(bands.mul_(group.responses), norm="forward")
            squares = torch.view_as_real(outputs).square_()
            envelopes = (squares[..., 0] + squares[..., 1]).sqrt_()
            parts = (group.window @ envelopes.view(-1, steps).T).view(
                span, filters, len(samples), -1
            )
            shifted = [parts[i].narrow(2, self.lead + i, self.useful_frames) for i in range(span)]
            means.append(torch.stack(shifted).sum(dim=0))
        return torch.cat(means).permute(1, 2, 0)
