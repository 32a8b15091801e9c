"""The acoustic model, which is all that training estimates, and how it adapts to a speaker."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError, require
from combo.common.storage import arguments, fingerprint, storable
from combo.config.decoding import DecodeConfig
from combo.emissions.base import Decodable, as_kind, steps_of, subsampling_of
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import Streams, UtteranceStreams, gaussian_streams
from combo.features.dataset import Batch, Dataset
from combo.features.extractor import Extractor, Samples
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.system.alignment import Alignment

# --- The acoustic model, which is all that training estimates, and how it adapts to a speaker.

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


# --- A user's module as the emissions of a trained model, on that one's parts or on its own.


@dataclass(frozen=True)
class TiedStates:
    """HMMs and their tree. ``source`` gives a system's frames without needing its graph."""

    hmm: Hmm
    tree: Tree
    source: AcousticModel

    @property
    def num_states(self) -> int:
        return self.tree.num_states


def own_model(
    trained: AcousticModel,
    emissions: nn.Module,
    states: TiedStates | None,
    features: str | Extractor | None,
) -> AcousticModel:
    """See :meth:`System.with_emissions`."""
    model = trained if states is None or features is not None else states.source
    source = model.ml_model()
    # The source is frozen, and must be no part of a module that goes on training.
    source = source.replace(emissions=copy.deepcopy(source.emissions))
    model = model.in_feature_space().replace(emissions=emissions.to(model.device), source=source)
    if features is not None:
        front_end = _reading(source.front_end, features)
        model = model.replace(front_end=front_end, adaptations=(), adapted_layers=())
    if states is not None:
        require(
            states.hmm.inventory == trained.hmm.inventory,
            "These states have other phones. Give tie_states this same system.",
        )
        model = model.replace(hmm=states.hmm, tree=states.tree)
    return model


def _reading(known: FrontEnd, features: str | Extractor) -> FrontEnd:
    framing = (known.config.mfcc, known.sample_rate)
    if isinstance(features, str):
        named = {"audio": Samples(*framing), "mfcc": known.mfcc}
        require(features in named, f"features={features}: give audio, mfcc or an extractor.")
        return known.reading(named[features])
    require(
        (features.framing, features.sample_rate) == framing,
        f"{type(features).__name__} must be made with system.framing and system.sample_rate.",
    )
    for other in known.extractors:
        require(
            other.name != features.name or other is features,
            f"The system has a feature named {other.name} already. Give yours another name.",
        )
    return known.reading(features)


# --- Users' own emission modules in checkpoints: their tensors are stored, and never their code.


@storable
class ForeignModule(nn.Module):
    """Stands in a checkpoint for a module of a class that combo does not know."""

    def __init__(self, name: str, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.name, self.tensors = name, tensors

    def fill(self, module: nn.Module | None, place: object) -> nn.Module:
        """``module`` with the stored tensors."""
        if module is None:
            raise ComboError(
                f"The emissions of {place} are a {self.name}, whose code is not stored. "
                f"Open it from Python, with combo.load(path, emissions={self.name}(...)). "
                "For the command line to open it, mark the class @storable and save it again."
            )
        try:
            module.load_state_dict(self.tensors)
        except RuntimeError as error:
            raise ComboError(f"The {self.name} in {place} does not fit: {error}") from error
        return module


# --- A network, and other models on its tree, as the streams of one model.


def in_one_search(models: Sequence[AcousticModel], shares: Sequence[float]) -> AcousticModel:
    """The first is the network. ``shares`` add up to one, and weigh scores for each frame."""
    first = models[0]
    require(
        len({fingerprint(each.tree) for each in models}) == 1
        and not any(each.adaptations or each.adapted_layers for each in models),
        "A network's streams must share its tree, and be adapted only by a first pass.",
    )
    weights = [
        share * each.score_scale / first.score_scale * first.subsampling / each.subsampling
        for each, share in zip(models, shares, strict=True)
    ]
    streams, widths = [each.emissions for each in models], [each.dimension for each in models]
    return first.replace(
        front_end=FrontEnd.beside([each.front_end for each in models]),
        emissions=UtteranceStreams(streams, widths, weights),
    )
