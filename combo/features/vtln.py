"""Vocal tract length normalisation, by a search over warps of the mel filters.

Each speaker gets the warp under which their louder frames are likeliest in one mixture of all
speech (after Wegmann, McAllaster, Orloff and Peskin), so no transcript and no first pass is needed.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from combo.common.parallel import shared_map
from combo.common.storage import storable
from combo.corpus.audio import read_audio, speaker_of
from combo.features.extractors.mfcc import Mfcc

if TYPE_CHECKING:
    from lhotse.cut import Cut

_SECONDS = 40  # of a speaker's audio that are used
_MIN_FRAMES = 50  # a speaker with fewer loud frames is not warped


def by_speaker(cuts: Iterable["Cut"]) -> dict[str, list["Cut"]]:
    speakers: dict[str, list[Cut]] = {}
    for cut in cuts:
        speakers.setdefault(speaker_of(cut), []).append(cut)
    return speakers


def warped_frames(cuts: Sequence["Cut"], extractor: Mfcc, warps: Sequence[float]) -> Tensor | None:
    """One speaker's louder frames under each warp: (warps, frames, cepstra).

    They are standardised, so that no warp wins by merely shrinking them.
    """
    waveforms, room = [], _SECONDS * extractor.sample_rate
    for cut in cuts:
        if room > 0:
            waveforms.append(torch.from_numpy(read_audio(cut, extractor.sample_rate)[:room]))
            room -= len(waveforms[-1])
    loudness = extractor(waveforms).values[:, 0]
    if len(loudness) < 2 * _MIN_FRAMES:
        return None
    loud = loudness.topk(len(loudness) // 2).indices
    frames = torch.stack([extractor(waveforms, warp).values[loud] for warp in warps])
    return (frames - frames.mean(1, keepdim=True)) / frames.std(1, keepdim=True).clamp(min=1e-3)


@storable
class Warper(nn.Module):
    """``density`` maps :func:`warped_frames` to log-likelihoods, (frames, 1)."""

    def __init__(self, warps: Sequence[float], density: nn.Module) -> None:
        super().__init__()
        self.warps, self.density = list(warps), density.requires_grad_(False)

    @torch.no_grad()
    def forward(self, candidates: Tensor) -> int:
        """Which of a speaker's :func:`warped_frames` fit best."""
        return int(self.density(candidates.flatten(0, 1)).view(len(candidates), -1).sum(1).argmax())

    def choose_for_speakers(self, cuts: Iterable["Cut"], extractor: Mfcc) -> dict[str, float]:
        def choose(own: list["Cut"]) -> float:
            candidates = warped_frames(own, extractor, self.warps)
            return 1.0 if candidates is None else self.warps[self(candidates)]

        speakers = by_speaker(cuts)
        return dict(zip(speakers, shared_map(choose, list(speakers.values()), "VTLN"), strict=True))
