"""A model's way from waveforms to the frames that its emissions score."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from combo.audio.samples import read_audio, speaker_of
from combo.common.device import in_parts
from combo.common.parallel import shared_map
from combo.common.storage import fingerprint, storable
from combo.config.features import FeatureConfig
from combo.features.dataset import BATCH_FRAMES, Batch, Dataset
from combo.features.extractor import Extractor
from combo.features.frames import Branches, Frames
from combo.features.mfcc import Mfcc

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- Vocal tract length normalisation, by a search over warps of the mel filters.
#
# Each speaker gets the warp under which their louder frames are likeliest in one mixture of all
# speech (after Wegmann, McAllaster, Orloff and Peskin), so no transcript and no first pass is
# needed.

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


# --- A model's way from waveforms to the frames that its emissions score.

storable(FeatureConfig)


class DerivedFeature(nn.Module, ABC):
    """A feature that is made of other features and not of audio, as a first pass's output is."""

    name: ClassVar[str]
    batch_frames: ClassVar[int] = BATCH_FRAMES
    is_half: ClassVar[bool] = False  # as of an Extractor
    dimension: int

    @abstractmethod
    def inputs(self) -> "FrontEnd":
        """What it reads."""

    @abstractmethod
    def compute(self, data: Dataset) -> Iterable[Frames]:
        """The frames of each batch of ``data``, which has the inputs. No transcript is read."""


Feature = Extractor | DerivedFeature


@storable
class FrontEnd(nn.Module):
    """The normalised features of ``extractors`` side by side, by default MFCC, and then layers.

    A dataset archives each extractor's features. The layers run whenever a batch is read, unless
    they have ``is_costly`` set and the dataset has their output, under :attr:`costly_name`.
    """

    def __init__(
        self,
        config: FeatureConfig,
        sample_rate: int,
        layers: Iterable[nn.Module] = (),
        warper: Warper | None = None,
        extractors: Iterable[Feature] = (),
    ) -> None:
        super().__init__()
        self.config, self.sample_rate = config, sample_rate
        self.mfcc = Mfcc(config.mfcc, sample_rate)  # sets the frame rate, and chooses warps
        self.layers, self.warper = nn.ModuleList(layers), warper
        self.extractors: list[Feature] = list(extractors) or [self.mfcc]
        self._parts = nn.ModuleList(self.extractors)  # so that they move with this module

    @property
    def frame_shift(self) -> float:
        return self.mfcc.frame_shift

    @property
    def device(self) -> torch.device:
        return self.mfcc.window.device

    @cached_property
    @torch.no_grad()
    def dimension(self) -> int:
        """The size of the frames that it gives."""
        inputs = sum(each.dimension for each in self.extractors)
        frame = Frames(torch.zeros(1, inputs, device=self.device), np.ones(1, np.int64))
        return nn.Sequential(*self.layers)(frame).values.shape[1]

    def reading(self, *extractors: Feature) -> "FrontEnd":
        """Other features, normalised in the same way, and no layers."""
        return FrontEnd(self.config, self.sample_rate, (), self.warper, extractors).to(self.device)

    def with_layers(self, *layers: nn.Module) -> "FrontEnd":
        """The same features through other layers."""
        front_end = FrontEnd(self.config, self.sample_rate, layers, self.warper, self.extractors)
        return front_end.to(self.device)

    def then(self, *layers: nn.Module) -> "FrontEnd":
        """This front end, and more layers after it."""
        return self.with_layers(*self.layers, *layers)

    def columns(self, first: int, end: int) -> "FrontEnd":
        """A run of this front end's outputs."""
        return self.then(Branches([list(range(first, end))], [[]]))

    @staticmethod
    def beside(front_ends: Sequence["FrontEnd"]) -> "FrontEnd":
        """The outputs of several front ends side by side. A shared feature is read once."""
        extractors = {each.name: each for part in front_ends for each in part.extractors}
        owners = [name for name, each in extractors.items() for _ in range(each.dimension)]
        columns = [
            [i for each in part.extractors for i, name in enumerate(owners) if name == each.name]
            for part in front_ends
        ]
        branches = Branches(columns, [list(part.layers) for part in front_ends])
        return front_ends[0].reading(*extractors.values()).with_layers(branches)

    def costly_part(self) -> "FrontEnd":
        """The layers up to the last that is costly."""
        return self.with_layers(*list(self.layers)[: self._costly_depth])

    @cached_property
    def costly_name(self) -> str | None:
        """The name of :meth:`costly_part`'s output in a dataset, if any layer is costly."""
        return fingerprint(self.costly_part()) if self._costly_depth else None

    @cached_property
    def _costly_depth(self) -> int:
        costly = [
            any(getattr(part, "is_costly", False) for part in layer.modules())
            for layer in self.layers
        ]
        return max((depth for depth, is_costly in enumerate(costly, 1) if is_costly), default=0)

    def forward(self, batch: Batch) -> Frames:
        is_worth_keeping = len(self.layers) > 0 and self.device.type == "cpu"
        if batch.spool is None or not is_worth_keeping or torch.is_grad_enabled():
            return self._frames(batch)
        ids = tuple(utterance.id for utterance in batch.utterances)
        (values,) = batch.spool.get(self, ids, lambda: [self._frames(batch).values.numpy()])
        return Frames(torch.from_numpy(values), batch.lengths)

    def _frames(self, batch: Batch) -> Frames:
        if self.costly_name is not None and self.costly_name in set(batch.features):
            frames, done = batch.features[self.costly_name], self._costly_depth
        else:
            frames, done = Frames.beside([batch.features[e.name] for e in self.extractors]), 0
        frames = frames.with_values(frames.values.to(self.device))  # if this has moved since
        layers = nn.Sequential(*list(self.layers)[done:])
        return Frames.join(in_parts(lambda part: layers(frames.part(part)), len(frames.lengths)))
