"""A model's way from waveforms to the frames that its emissions score.

A :class:`FrontEnd` names the features that a model reads, and the layers that follow them, such as
splicing and LDA. It is what a Kaldi script builds as its ``feats`` pipeline, up to the speaker's
transform. It may have a :class:`Warper`, for vocal tract length normalisation (VTLN).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from combo.audio.samples import read_audio, speaker_of
from combo.common.device import run_in_parts
from combo.common.parallel import distributed_map
from combo.common.storable import storable
from combo.common.storage import fingerprint
from combo.config.features import FeatureConfig
from combo.features.dataset import BATCH_FRAMES, Batch, Dataset
from combo.features.extractor import Extractor
from combo.features.frames import Branches, Frames
from combo.features.mfcc import Mfcc

if TYPE_CHECKING:
    from lhotse.cut import Cut

storable(FeatureConfig)

_WARP_SECONDS = 40  # A speaker's warp is chosen on this much of their audio.
_MIN_WARP_FRAMES = 50  # A speaker with fewer loud frames is not warped.


class DerivedFeature(nn.Module, ABC):
    """A feature that is made of other features and not of audio, as a first pass's output is."""

    name: ClassVar[str]
    batch_frames: ClassVar[int] = BATCH_FRAMES
    is_half: ClassVar[bool] = False  # whether it is stored in 16 bits
    dimension: int

    @abstractmethod
    def inputs(self) -> "FrontEnd":
        """Return the front end whose features it reads."""

    @abstractmethod
    def compute(self, data: Dataset) -> Iterable[Frames]:
        """Yield the frames of each batch of ``data``, which has the inputs. Read no transcript."""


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
        warper: "Warper | None" = None,
        extractors: Iterable[Feature] = (),
    ) -> None:
        super().__init__()
        self.config, self.sample_rate = config, sample_rate
        self.mfcc = Mfcc(config.mfcc, sample_rate)  # It sets the frame rate, and chooses warps.
        self.layers, self.warper = nn.ModuleList(layers), warper
        self.extractors: list[Feature] = list(extractors) or [self.mfcc]
        self._parts = nn.ModuleList(self.extractors)  # so that they move with this module

    @property
    def frame_shift(self) -> float:
        """Return the seconds from one frame to the next."""
        return self.mfcc.frame_shift

    @property
    def device(self) -> torch.device:
        return self.mfcc.window.device

    @cached_property
    @torch.no_grad()
    def dimension(self) -> int:
        """Return the size of the frames that it gives."""
        inputs = sum(feature.dimension for feature in self.extractors)
        frame = Frames(torch.zeros(1, inputs, device=self.device), np.ones(1, np.int64))
        return nn.Sequential(*self.layers)(frame).values.shape[1]

    def reading(self, *extractors: Feature) -> "FrontEnd":
        """Return a front end of other features, normalised in the same way, with no layers."""
        return FrontEnd(self.config, self.sample_rate, (), self.warper, extractors).to(self.device)

    def with_layers(self, *layers: nn.Module) -> "FrontEnd":
        """Return a front end of the same features, through other layers."""
        front_end = FrontEnd(self.config, self.sample_rate, layers, self.warper, self.extractors)
        return front_end.to(self.device)

    def then(self, *layers: nn.Module) -> "FrontEnd":
        """Return this front end with more layers after its own."""
        return self.with_layers(*self.layers, *layers)

    def columns(self, first: int, end: int) -> "FrontEnd":
        """Return a front end that gives this one's outputs from ``first`` up to ``end``."""
        return self.then(Branches([list(range(first, end))], [[]]))

    @staticmethod
    def beside(front_ends: Sequence["FrontEnd"]) -> "FrontEnd":
        """Return a front end with several ones' outputs side by side. A feature is read once."""
        features = {feature.name: feature for part in front_ends for feature in part.extractors}
        columns_of, first = {}, 0
        for name, feature in features.items():
            columns_of[name] = range(first, first + feature.dimension)
            first += feature.dimension
        columns = [
            [column for feature in part.extractors for column in columns_of[feature.name]]
            for part in front_ends
        ]
        branches = Branches(columns, [list(part.layers) for part in front_ends])
        return front_ends[0].reading(*features.values()).with_layers(branches)

    def costly_part(self) -> "FrontEnd":
        """Return this front end up to its last costly layer."""
        return self.with_layers(*list(self.layers)[: self._costly_depth])

    @cached_property
    def costly_name(self) -> str | None:
        """Return the name of :meth:`costly_part`'s output in a dataset, if a layer is costly."""
        return fingerprint(self.costly_part()) if self._costly_depth else None

    @cached_property
    def _costly_depth(self) -> int:
        """Return the number of layers up to and including the last that is costly."""
        costly = [
            any(getattr(part, "is_costly", False) for part in layer.modules())
            for layer in self.layers
        ]
        return max((depth for depth, is_costly in enumerate(costly, 1) if is_costly), default=0)

    def forward(self, batch: Batch) -> Frames:
        """Return the frames of ``batch``. On a CPU, they may come from its frame cache."""
        is_worth_keeping = len(self.layers) > 0 and self.device.type == "cpu"
        if batch.frame_cache is None or not is_worth_keeping or torch.is_grad_enabled():
            return self._frames(batch)
        ids = tuple(utterance.id for utterance in batch.utterances)
        (values,) = batch.frame_cache.get(self, ids, lambda: [self._frames(batch).values.numpy()])
        return Frames(torch.from_numpy(values), batch.lengths)

    def _frames(self, batch: Batch) -> Frames:
        if self.costly_name is not None and self.costly_name in set(batch.features):
            frames = batch.features[self.costly_name]
            first_layer = self._costly_depth
        else:
            frames = Frames.beside([batch.features[feature.name] for feature in self.extractors])
            first_layer = 0
        # This module may have moved to another device since the dataset was made.
        frames = frames.with_values(frames.values.to(self.device))
        layers = nn.Sequential(*list(self.layers)[first_layer:])
        return Frames.join(
            run_in_parts(lambda part: layers(frames.part(part)), len(frames.lengths))
        )


@storable
class Warper(nn.Module):
    """Vocal tract length normalisation, by a search over warps of the mel filters.

    Each speaker gets the warp under which their louder frames are likeliest in one mixture of all
    speech (after Wegmann, McAllaster, Orloff and Peskin). That needs no transcript and no first
    pass.

    Args:
        warps: The warp factors to choose from.
        density: Maps rows of :func:`warped_frames` to their log-likelihoods, (frames, 1).
    """

    def __init__(self, warps: Sequence[float], density: nn.Module) -> None:
        super().__init__()
        self.warps, self.density = list(warps), density.requires_grad_(False)

    @torch.no_grad()
    def forward(self, candidates: Tensor) -> int:
        """Return the index of the warp under which a speaker's :func:`warped_frames` fit best."""
        scores = self.density(candidates.flatten(0, 1)).view(len(candidates), -1)
        return int(scores.sum(1).argmax())

    def choose_for_speakers(self, cuts: Iterable["Cut"], extractor: Mfcc) -> dict[str, float]:
        """Return the warp factor of each speaker of ``cuts``."""

        def choose(speaker_cuts: list["Cut"]) -> float:
            candidates = warped_frames(speaker_cuts, extractor, self.warps)
            return 1.0 if candidates is None else self.warps[self(candidates)]

        speakers = cuts_by_speaker(cuts)
        return dict(
            zip(speakers, distributed_map(choose, list(speakers.values()), "VTLN"), strict=True)
        )


def warped_frames(cuts: Sequence["Cut"], extractor: Mfcc, warps: Sequence[float]) -> Tensor | None:
    """Return the louder half of a speaker's frames under each warp: (warps, frames, cepstra).

    They are standardised, so that no warp wins by merely shrinking them. The result is None if the
    speaker has too few frames.
    """
    waveforms, samples_left = [], _WARP_SECONDS * extractor.sample_rate
    for cut in cuts:
        if samples_left > 0:
            waveforms.append(
                torch.from_numpy(read_audio(cut, extractor.sample_rate)[:samples_left])
            )
            samples_left -= len(waveforms[-1])
    loudness = extractor(waveforms).values[:, 0]
    if len(loudness) < 2 * _MIN_WARP_FRAMES:
        return None
    loud = loudness.topk(len(loudness) // 2).indices
    frames = torch.stack([extractor(waveforms, warp).values[loud] for warp in warps])
    return (frames - frames.mean(1, keepdim=True)) / frames.std(1, keepdim=True).clamp(min=1e-3)


def cuts_by_speaker(cuts: Iterable["Cut"]) -> dict[str, list["Cut"]]:
    """Group cuts by their speaker, in order of first appearance."""
    speakers: dict[str, list[Cut]] = {}
    for cut in cuts:
        speakers.setdefault(speaker_of(cut), []).append(cut)
    return speakers
