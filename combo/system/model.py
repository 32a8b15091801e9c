"""The acoustic model, which is all that training estimates, and how it adapts to a speaker."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.storage import arguments, storable
from combo.emissions.base import as_kind
from combo.emissions.decodable import Decodable, steps_of, subsampling_of
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import Streams, gaussian_streams
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.system.alignment import Alignment
from combo.system.config import DecodeConfig

Align = Callable[["AcousticModel", Dataset], Sequence[Alignment]]  # by a search, or by transcripts


class Adaptation(nn.Module, ABC):
    """A way to fit a model to each speaker, by a transform of the frames or of the emissions.

    A dataset holds the speakers' transforms under ``name``.
    """

    name: ClassVar[str]
    is_model_space: ClassVar[bool]  # so that each speaker has emissions of their own

    def target(self, model: "AcousticModel") -> "AcousticModel":
        """All of ``model`` that the transforms depend on."""
        return model

    @abstractmethod
    def estimate(
        self, target: "AcousticModel", data: Dataset, align: Align, config: DecodeConfig
    ) -> dict[str, Tensor]:
        """Each speaker's transform. ``data`` has those of the adaptations before this one."""

    def for_training(
        self, target: "AcousticModel", data: Dataset, align: Align, config: DecodeConfig
    ) -> Dataset:
        """Transcribed ``data``, with its transforms if the model is trained under them."""
        return data

    def adapt_frames(self, frames: Frames, transforms: list[Tensor]) -> Frames:
        """There is a transform for each utterance."""
        return frames

    def adapt_emissions(self, emissions: nn.Module, transform: Tensor | None) -> nn.Module:
        """Those for one speaker, who may have no transform yet."""
        return emissions

    def of_first_stream(self) -> "Adaptation":
        """The same for the first of several streams alone."""
        return self


Kind = TypeVar("Kind", bound=Adaptation)


@storable
class AcousticModel(nn.Module):
    """A front end, HMMs, their tree, and a module from frames to the scores of tied states.

    Args:
        adaptations: In the order in which they are estimated and applied.
        adapted_layers: Modules that the frames pass after those, such as the offsets of fMPE.
        source: The maximum-likelihood model that this one was trained from, unless it is one. It
            goes on aligning transcripts and estimating fMLLR, which need true likelihoods.
        score_scale: Multiplies log-likelihoods wherever they meet a graph. It is under one for
            many correlated features, so that beams and LM weights mean what they usually do.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        hmm: Hmm,
        tree: Tree,
        emissions: nn.Module,
        adaptations: Iterable[Adaptation] = (),
        adapted_layers: Iterable[nn.Module] = (),
        source: "AcousticModel | None" = None,
        score_scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.front_end, self.hmm, self.tree, self.emissions = front_end, hmm, tree, emissions
        self.adaptations, self.adapted_layers = list(adaptations), list(adapted_layers)
        self.source, self.score_scale = source, score_scale
        self._parts = nn.ModuleList(self.adaptations + self.adapted_layers)  # to move with it

    @property
    def device(self) -> torch.device:
        return self.front_end.device

    @property
    def dimension(self) -> int:
        """The size of the frames."""
        return self.front_end.dimension

    @property
    def subsampling(self) -> int:
        """The frames for each step of a search."""
        return subsampling_of(self.emissions)

    @property
    def adapts_emissions(self) -> bool:
        """Whether each speaker has emissions of their own."""
        return any(each.is_model_space for each in self.adaptations)

    @property
    def front_ends(self) -> list[FrontEnd]:
        """Those that training reads."""
        source = self.ml_model().front_end
        return [self.front_end] if source is self.front_end else [self.front_end, source]

    @property
    def gaussians(self) -> GaussianMixtures:
        """The emissions, for work that only Gaussians allow."""
        return as_kind(GaussianMixtures, self.emissions)

    def frames(self, batch: Batch) -> Frames:
        """What the emissions score."""
        frames = self.front_end(batch)
        for adaptation in self.adaptations:
            if transforms := batch.transforms.get(adaptation.name):
                own = [transforms[utterance.speaker] for utterance in batch.utterances]
                frames = adaptation.adapt_frames(frames, own)
        return nn.Sequential(*self.adapted_layers)(frames)

    def emissions_for(self, batch: Batch, place: int = 0) -> nn.Module:
        """Adapted to the speaker of one utterance."""
        emissions, speaker = self.emissions, batch.utterances[place].speaker
        for adaptation in self.adaptations:
            transform = batch.transforms.get(adaptation.name, {}).get(speaker)
            emissions = adaptation.adapt_emissions(emissions, transform)
        return emissions

    def decodable(self, batch: Batch) -> Decodable:
        """For a batch whose speakers share their emissions."""
        return Decodable(self.emissions_for(batch), self.frames(batch), self.score_scale)

    def decodables(self, batch: Batch) -> Iterator[Decodable]:
        """For any batch: its utterances in order, in runs that share their emissions."""
        if not self.adapts_emissions:
            yield self.decodable(batch)
            return
        frames = self.frames(batch)
        for _, places in batch.speakers():
            emissions = self.emissions_for(batch, places.start)
            yield Decodable(emissions, frames.select(list(places)), self.score_scale)

    def steps(self, batch: Batch) -> np.ndarray:
        """The rows of scores that each utterance gets."""
        return steps_of(batch.lengths, self.emissions)

    def adaptation(self, kind: type[Kind]) -> Kind | None:
        return next((each for each in self.adaptations if isinstance(each, kind)), None)

    # What follows gives other models, which share this one's parts.

    def replace(self, **changes: Any) -> "AcousticModel":
        return AcousticModel(**arguments(self) | changes)

    def with_adaptation(self, adaptation: Adaptation) -> "AcousticModel":
        """It takes the place of any of its kind."""
        by_name = {each.name: each for each in [*self.adaptations, adaptation]}
        return self.replace(adaptations=by_name.values())

    def in_feature_space(self) -> "AcousticModel":
        """Without the adaptations that change the emissions."""
        return self.replace(adaptations=[a for a in self.adaptations if not a.is_model_space])

    def ml_model(self) -> "AcousticModel":
        """The maximum-likelihood model behind this one."""
        return (self.source or self).in_feature_space()

    def succeeded_by(self, emissions: nn.Module) -> "AcousticModel":
        """With emissions that are not its maximum-likelihood ones."""
        return self.replace(emissions=emissions, source=self.ml_model())

    def retrained(
        self, ml_model: "AcousticModel", train: Callable[["AcousticModel"], "AcousticModel"]
    ) -> "AcousticModel":
        """With a new :meth:`ml_model`. If that is its source, ``train`` changes the rest alike."""
        adaptations = [ml_model.adaptation(type(each)) or each for each in self.adaptations]
        if self.source is None:
            return ml_model.replace(adaptations=adaptations)
        return train(self).replace(source=ml_model, adaptations=adaptations)

    def rescaled(self, score_scale: float) -> "AcousticModel":
        source = self.source and self.source.rescaled(score_scale)
        return self.replace(source=source, score_scale=score_scale)

    def first_stream(self) -> "AcousticModel":
        """The maximum-likelihood model of the first stream alone, if there are several."""
        model = self.ml_model()
        if not isinstance(model.emissions, Streams):
            return model
        columns, gaussians = gaussian_streams(model.emissions)[0]
        return model.replace(
            front_end=model.front_end.columns(0, columns.stop),
            emissions=gaussians,
            adaptations=[each.of_first_stream() for each in model.adaptations],
        )
