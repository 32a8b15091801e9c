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
from combo.common.storable import storable
from combo.config.features import GammatoneConfig, MfccConfig
from combo.features.extractor import ENERGY_FLOOR, Extractor
from combo.features.mfcc import warp_corners

storable(GammatoneConfig)

_REACH = 5.0  # A filter is cut off this many bandwidths from its centre, where it is 57 dB down.
_RINGING = 16.0  # After this many time constants, a filter's response is 70 dB down.
_FADE_HERTZ = 100.0  # A response fades out over this much on either side of half the rate.
_MIN_WINDOW = 10  # the fewest samples of an envelope in a frame
_CPU_SAMPLES, _GPU_SAMPLES = 2**17, 2**23  # that are filtered at once


@storable
class Gammatone(Extractor):
    """Gammatone envelopes, integrated over a frame and over neighbours, as cepstra.

    They are compressed by a root before the cosine transform. Unlike a logarithm, that turns a
    recording's gain into a factor on every cepstrum, so these features need normalised variances.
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
        self.centres = _greenwood_centres(low, high, config.filters)
        # A block starts ``lead`` shifts before its first frame, so that the filters have settled.
        self.lead = math.ceil(_RINGING / (2 * math.pi * _bandwidth(low)) / self.frame_shift)
        overlap = self.lead + math.ceil(self.frame_samples / self.shift_samples) + 1
        shifts = 2 ** math.ceil(math.log2(8 * overlap))
        self.blocks = _Blocks(sample_rate, self.frame_samples, self.shift_samples, shifts)
        self.useful_frames = shifts - overlap
        self._register_constants(
            spectral_windows=_spectral_windows(config),
            cosines=torchaudio().functional.create_dct(config.cepstra, config.bands, "ortho"),
        )

    def _extract(self, waveforms: Sequence[Tensor], lengths: np.ndarray, warp: float) -> Tensor:
        # A block is a waveform, its first frame in that, and its number of frames.
        blocks = [
            (waveform, first, min(self.useful_frames, length - first))
            for waveform, length in zip(waveforms, lengths.tolist(), strict=True)
            for first in range(0, length, self.useful_frames)
        ]
        limit = _CPU_SAMPLES if self.window.device.type == "cpu" else _GPU_SAMPLES
        step = max(1, limit // self.blocks.samples)
        values, filled = self.window.new_empty(int(lengths.sum()), self.dimension), 0
        for index in range(0, len(blocks), step):
            batch = blocks[index : index + step]
            samples = []
            for waveform, first, _ in batch:
                start = (first - self.lead) * self.shift_samples
                samples.append(self._excerpt(waveform, start, self.blocks.samples))
            bands = self._envelopes(torch.stack(samples), warp) @ self.spectral_windows
            cepstra = bands.clamp(min=ENERGY_FLOOR).pow(1 / self.config.root) @ self.cosines
            for block, (_, _, count) in zip(cepstra, batch, strict=True):
                values[filled : filled + count] = block[:count]
                filled += count
        return values

    def _envelopes(self, samples: Tensor, warp: float) -> Tensor:
        """Turn (blocks, samples) into each frame's mean envelopes: (blocks, frames, filters)."""
        centres = tuple(np.interp(self.centres, *warp_corners(self.band, warp)))
        groups = _filter_groups(centres, self.blocks, self.framing.preemphasis, samples.device)
        copies = 1 + math.ceil(groups[-1].responses.shape[2] / self.blocks.samples)
        spectra = torch.fft.fft(samples).repeat(1, copies)  # A band may wrap around the spectrum.
        means = []
        for group in groups:
            filters, _, bins = group.responses.shape
            span, steps = group.window.shape
            bands = torch.stack([spectra[:, first : first + bins] for first in group.first_bins])
            outputs = torch.fft.ifft(bands.mul_(group.responses), norm="forward")
            squares = torch.view_as_real(outputs).square_()
            envelopes = (squares[..., 0] + squares[..., 1]).sqrt_()
            # A frame spans several shifts. Each shift is weighted by each part of the window, and
            # a frame is the sum of part i of the shift that lies i after its start.
            parts = group.window @ envelopes.view(-1, steps).T
            parts = parts.view(span, filters, len(samples), -1)
            shifted = [parts[i].narrow(2, self.lead + i, self.useful_frames) for i in range(span)]
            means.append(torch.stack(shifted).sum(dim=0))
        return torch.cat(means).permute(1, 2, 0)


@dataclass(frozen=True)
class _Blocks:
    """The sizes of the blocks into which a waveform is cut for filtering."""

    rate: int
    frame_samples: int
    shift_samples: int
    shifts: int  # the length of a block, in frame shifts

    @property
    def samples(self) -> int:
        return self.shifts * self.shift_samples

    def envelope_rate(self, centre: float) -> int:
        """Return the samples in a shift that hold a filter's band: 2^n or 3 * 2^n, for the FFT."""
        needed = self.shift_samples * max(
            2 * _REACH * _bandwidth(centre) / self.rate, _MIN_WINDOW / self.frame_samples
        )
        return min(base * 2 ** max(0, math.ceil(math.log2(needed / base))) for base in (2, 3))


@dataclass(frozen=True)
class _FilterGroup:
    """Neighbouring filters whose envelopes share a rate."""

    first_bins: list[int]  # where each band starts in a block's spectrum
    responses: Tensor  # (filters, 1, bins), complex
    window: Tensor  # (shifts that a frame touches, envelope samples in a shift)


@functools.lru_cache(maxsize=32)
def _filter_groups(
    centres: tuple[float, ...], blocks: _Blocks, preemphasis: float, device: torch.device
) -> list[_FilterGroup]:
    """Return the filters' responses on a block's FFT bins, with the pre-emphasis folded in."""
    groups, spacing = [], blocks.rate / blocks.samples
    span = math.ceil(blocks.frame_samples / blocks.shift_samples)
    for steps, members in itertools.groupby(centres, blocks.envelope_rate):
        bins, first_bins, responses = steps * blocks.shifts, [], []
        edge = np.minimum(np.arange(bins), np.arange(bins)[::-1]) / (0.05 * bins)
        taper = np.sin(math.pi / 2 * edge.clip(max=1)) ** 2  # A sharp cut would ring for long.
        for centre in members:
            first = round(centre / spacing) - bins // 2
            hertz = (first + np.arange(bins)) * spacing
            emphasis = 1 - preemphasis * np.exp(-2j * math.pi * hertz / blocks.rate)
            gammatone = _response(hertz, centre, blocks.rate)
            first_bins.append(first % blocks.samples)
            responses.append(2 / blocks.samples * taper * emphasis * gammatone)
        position = (
            np.arange(span * steps) / steps * blocks.shift_samples / (blocks.frame_samples - 1)
        )
        window = np.sin(math.pi * position.clip(max=1)).reshape(span, steps) ** 2
        groups.append(
            _FilterGroup(
                first_bins,
                torch.from_numpy(np.stack(responses)[:, None]).to(device, torch.complex64),
                torch.from_numpy(window / window.sum()).to(device, torch.float32),
            )
        )
    return groups


def _greenwood_centres(low: float, high: float, count: int) -> np.ndarray:
    """Return frequencies at even steps along the cochlea: 165.4 (10^(2.1 x) - 0.88) Hz."""
    offset = 165.4 * 0.88
    return np.geomspace(low + offset, high + offset, count) - offset


def _bandwidth(centre: float) -> float:
    """Return the bandwidth that gives a fourth-order filter Glasberg and Moore's ERB."""
    return 1.019 * (24.7 + centre / 9.26449)


def _response(hertz: np.ndarray, centre: float, rate: int) -> np.ndarray:
    """Return the sampled filter's gain up to half the rate, where its mirror image adds to it."""
    gain = sum(
        (1 + 1j * (hertz - peak) / _bandwidth(centre)) ** -4 for peak in (centre, rate - centre)
    )
    past_half = ((hertz - rate / 2) / _FADE_HERTZ).clip(-1, 1)
    return gain * (1 - np.sin(math.pi / 2 * past_half)) / 2


def _spectral_windows(config: GammatoneConfig) -> Tensor:
    """Return Hann windows over neighbouring filters, the last cut short: (filters, bands)."""
    starts = config.spectral_shift * torch.arange(config.bands)
    position = (torch.arange(config.filters)[:, None] - starts + 1) / (config.spectral_width + 1)
    weights = (math.pi * position.clamp(0, 1)).sin().square()
    return weights / weights.sum(dim=0)
