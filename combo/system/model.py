"""The acoustic model, which is all that training estimates, and how it adapts to a speaker.

An :class:`AcousticModel` holds what Kaldi keeps in ``final.mdl``, ``tree`` and ``final.mat``. An
:class:`Adaptation`, such as fMLLR or MLLR, is a part of it. The rest of this module makes models of
other emissions: a user's own module, or a network together with other streams.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.errors import ComboError, require
from combo.common.storable import storable
from combo.common.storage import arguments, fingerprint
from combo.config.decoding import DecodeConfig
from combo.emissions.base import Decodable, require_kind, steps_of, subsampling_of
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.streams import Streams, UtteranceStreams, gaussian_streams
from combo.features.dataset import Batch, Dataset
from combo.features.extractor import Extractor, Samples
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.system.alignment import Alignment

# It gives an alignment for each batch, either by a first pass or from transcripts.
Align = Callable[["AcousticModel", Dataset], Sequence[Alignment]]

Kind = TypeVar("Kind", bound="Adaptation")


@storable
class AcousticModel(nn.Module):
    """A front end, HMMs, their tree, and a module from frames to the scores of tied states.

    Training does not change a model in place. :meth:`replace`, and the methods after it, return new
    models that share this one's other parts.

    Args:
        front_end: It makes frames from the features of a batch.
        hmm: The phones, their topologies and their transition probabilities.
        tree: It gives the tied state of each HMM state in its context.
        emissions: It scores the tied states at each frame.
        adaptations: In the order in which they are estimated and applied.
        adapted_layers: Modules that the frames pass after those, such as the offsets of fMPE.
        source: The maximum-likelihood model that this one was trained from, unless it is one. It
            goes on aligning transcripts and estimating fMLLR, which need true likelihoods.
        score_scale: It multiplies log-likelihoods wherever they meet a graph. It is under one for
            many correlated features, so that beams and LM weights mean what they usually do.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        hmm: Hmm,
        tree: Tree,
        emissions: nn.Module,
        adaptations: Iterable["Adaptation"] = (),
        adapted_layers: Iterable[nn.Module] = (),
        source: "AcousticModel | None" = None,
        score_scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.front_end, self.hmm, self.tree, self.emissions = front_end, hmm, tree, emissions
        self.adaptations, self.adapted_layers = list(adaptations), list(adapted_layers)
        self.source, self.score_scale = source, score_scale
        # Registering them as submodules makes them move to a device with the model.
        self._parts = nn.ModuleList(self.adaptations + self.adapted_layers)

    @property
    def device(self) -> torch.device:
        """Return the device on which the model computes."""
        return self.front_end.device

    @property
    def dimension(self) -> int:
        """Return the number of values in a frame that the emissions score."""
        return self.front_end.dimension

    @property
    def subsampling(self) -> int:
        """Return the number of frames in each step of a search."""
        return subsampling_of(self.emissions)

    @property
    def adapts_emissions(self) -> bool:
        """Return whether each speaker has emissions of their own, as under MLLR."""
        return any(adaptation.is_model_space for adaptation in self.adaptations)

    @property
    def front_ends(self) -> list[FrontEnd]:
        """Return the front ends that training reads: this model's, and any other of its source."""
        source = self.ml_model().front_end
        return [self.front_end] if source is self.front_end else [self.front_end, source]

    @property
    def gaussians(self) -> GaussianMixtures:
        """Return the emissions for work that only Gaussians allow, or raise ``ComboError``."""
        return require_kind(GaussianMixtures, self.emissions)

    def frames(self, batch: Batch) -> Frames:
        """Return the frames that the emissions score, under any transforms that ``batch`` has."""
        frames = self.front_end(batch)
        for adaptation in self.adaptations:
            if transforms := batch.transforms.get(adaptation.name):
                of_utterances = [transforms[utterance.speaker] for utterance in batch.utterances]
                frames = adaptation.adapt_frames(frames, of_utterances)
        return nn.Sequential(*self.adapted_layers)(frames)

    def emissions_for(self, batch: Batch, index: int = 0) -> nn.Module:
        """Return the emissions, adapted to the speaker of the batch's utterance at ``index``."""
        emissions, speaker = self.emissions, batch.utterances[index].speaker
        for adaptation in self.adaptations:
            transform = batch.transforms.get(adaptation.name, {}).get(speaker)
            emissions = adaptation.adapt_emissions(emissions, transform)
        return emissions

    def decodable(self, batch: Batch) -> Decodable:
        """Return what a search scores, for a batch whose speakers share their emissions."""
        return Decodable(self.emissions_for(batch), self.frames(batch), self.score_scale)

    def decodables(self, batch: Batch) -> Iterator[Decodable]:
        """Yield what a search scores, for each run of utterances that share their emissions."""
        if not self.adapts_emissions:
            yield self.decodable(batch)
            return
        frames = self.frames(batch)
        for _, positions in batch.speakers():
            emissions = self.emissions_for(batch, positions.start)
            yield Decodable(emissions, frames.select(list(positions)), self.score_scale)

    def steps(self, batch: Batch) -> np.ndarray:
        """Return the number of steps, or rows of scores, in each utterance."""
        return steps_of(batch.lengths, self.emissions)

    def adaptation(self, kind: type[Kind]) -> Kind | None:
        """Return the model's adaptation of this class, or None if it has none."""
        for adaptation in self.adaptations:
            if isinstance(adaptation, kind):
                return adaptation
        return None

    def replace(self, **changes: Any) -> "AcousticModel":
        """Return a model with some of the constructor's arguments changed."""
        return AcousticModel(**arguments(self) | changes)

    def with_adaptation(self, adaptation: "Adaptation") -> "AcousticModel":
        """Return a model with one more adaptation, in place of any of the same name."""
        by_name = {part.name: part for part in [*self.adaptations, adaptation]}
        return self.replace(adaptations=by_name.values())

    def in_feature_space(self) -> "AcousticModel":
        """Return a model without the adaptations that change the emissions."""
        return self.replace(
            adaptations=[part for part in self.adaptations if not part.is_model_space]
        )

    def ml_model(self) -> "AcousticModel":
        """Return the maximum-likelihood model behind this one, without model-space adaptations."""
        return (self.source or self).in_feature_space()

    def with_emissions(self, emissions: nn.Module) -> "AcousticModel":
        """Return a model with these emissions, and this one's :meth:`ml_model` as its source."""
        return self.replace(emissions=emissions, source=self.ml_model())

    def retrained(
        self, ml_model: "AcousticModel", train: Callable[["AcousticModel"], "AcousticModel"]
    ) -> "AcousticModel":
        """Return this model after a change to its maximum-likelihood model, such as MAP.

        Args:
            ml_model: The changed :meth:`ml_model`.
            train: If this model has a source, it makes the same change to the model itself.
        """
        adaptations = [ml_model.adaptation(type(old)) or old for old in self.adaptations]
        if self.source is None:
            return ml_model.replace(adaptations=adaptations)
        return train(self).replace(source=ml_model, adaptations=adaptations)

    def rescaled(self, score_scale: float) -> "AcousticModel":
        """Return a model that has another ``score_scale``, as does its source."""
        source = None if self.source is None else self.source.rescaled(score_scale)
        return self.replace(source=source, score_scale=score_scale)

    def first_stream(self) -> "AcousticModel":
        """Return the maximum-likelihood model, with only its first stream if it has several."""
        model = self.ml_model()
        if not isinstance(model.emissions, Streams):
            return model
        columns, gaussians = gaussian_streams(model.emissions)[0]
        return model.replace(
            front_end=model.front_end.columns(0, columns.stop),
            emissions=gaussians,
            adaptations=[adaptation.of_first_stream() for adaptation in model.adaptations],
        )


class Adaptation(nn.Module, ABC):
    """A way to fit a model to each speaker, by a transform of the frames or of the emissions.

    A subclass implements :meth:`estimate`, and :meth:`adapt_frames` or :meth:`adapt_emissions`.

    Attributes:
        name: The key under which a dataset holds the speakers' transforms.
        is_model_space: Whether it changes the emissions, so that each speaker has their own.
    """

    name: ClassVar[str]
    is_model_space: ClassVar[bool]

    def target(self, model: AcousticModel) -> AcousticModel:
        """Return as much of ``model`` as the transforms depend on."""
        return model

    @abstractmethod
    def estimate(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> dict[str, Tensor]:
        """Return the transform of each speaker of ``data``, by name.

        Args:
            target: The result of :meth:`target`.
            data: It has the transforms of the adaptations before this one.
            align: It gives the alignments to adapt to.
        """

    def for_training(
        self, target: AcousticModel, data: Dataset, align: Align, config: DecodeConfig
    ) -> Dataset:
        """Return transcribed ``data``, with its transforms if the model is trained under them."""
        return data

    def adapt_frames(self, frames: Frames, transforms: list[Tensor]) -> Frames:
        """Return the adapted frames of a batch, given a transform for each utterance."""
        return frames

    def adapt_emissions(self, emissions: nn.Module, transform: Tensor | None) -> nn.Module:
        """Return the emissions for one speaker, whose transform is None until it is estimated."""
        return emissions

    def of_first_stream(self) -> "Adaptation":
        """Return this adaptation for a model that has only the first of several streams."""
        return self


@dataclass(frozen=True)
class TiedStates:
    """HMMs and their tree, as ``tie_states`` makes them for a user's emissions.

    Attributes:
        source: A model that gives the adapted frames of the system that the states were tied with.
            It needs no decoding graph of its own for that, since the new states will have another.
    """

    hmm: Hmm
    tree: Tree
    source: AcousticModel

    @property
    def num_states(self) -> int:
        """Return the number of tied states, for each of which the emissions must give a score."""
        return self.tree.num_states


def with_user_emissions(
    trained: AcousticModel,
    emissions: nn.Module,
    states: TiedStates | None,
    features: str | Extractor | None,
) -> AcousticModel:
    """Return the model of :meth:`System.with_emissions`, whose source is that of ``trained``."""
    require(
        isinstance(emissions, nn.Module),
        f"The emissions must be a torch.nn.Module, and not a {type(emissions).__name__}.",
    )
    model = states.source if states is not None and features is None else trained
    source = model.ml_model()
    # The source is frozen, and must be no part of a module that goes on training.
    source = source.replace(emissions=copy.deepcopy(source.emissions))
    model = model.in_feature_space().replace(emissions=emissions.to(model.device), source=source)
    if features is not None:
        front_end = _front_end_reading(source.front_end, features)
        model = model.replace(front_end=front_end, adaptations=(), adapted_layers=())
    if states is not None:
        require(
            states.hmm.inventory == trained.hmm.inventory,
            "These states have other phones. Give tie_states this same system.",
        )
        model = model.replace(hmm=states.hmm, tree=states.tree, score_scale=1.0)
    return model


def _front_end_reading(front_end: FrontEnd, features: str | Extractor) -> FrontEnd:
    """Return a front end like this one, which reads a user's choice of features."""
    framing = (front_end.config.mfcc, front_end.sample_rate)
    if isinstance(features, str):
        named = {"audio": Samples(*framing), "mfcc": front_end.mfcc}
        require(features in named, f"features={features}: give audio, mfcc or an extractor.")
        return front_end.reading(named[features])
    require(
        (features.framing, features.sample_rate) == framing,
        f"{type(features).__name__} must be made with system.framing and system.sample_rate.",
    )
    for other in front_end.extractors:
        require(
            other.name != features.name or other is features,
            f"The system has a feature named {other.name} already. Give yours another name.",
        )
    return front_end.reading(features)


@storable
class ForeignModule(nn.Module):
    """A stand-in, in a checkpoint, for a user's module whose class is not ``@storable``.

    It holds the module's class name and its state dict, and never its code.
    """

    def __init__(self, name: str, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.name, self.tensors = name, tensors

    def fill(self, module: nn.Module | None, checkpoint: object) -> nn.Module:
        """Load the stored tensors into ``module``, and return it.

        Args:
            module: What the user gave to ``combo.load`` as ``emissions``.
            checkpoint: The path to name in an error.

        Raises:
            ComboError: If there is no module, or the tensors do not fit it.
        """
        if module is None:
            raise ComboError(
                f"The emissions of {checkpoint} are a {self.name}, whose code is not stored. "
                f"Open it from Python, with combo.load(path, emissions={self.name}(...)). "
                "For the command line to open it, mark the class @storable and save it again."
            )
        try:
            module.load_state_dict(self.tensors)
        except RuntimeError as error:
            raise ComboError(f"The {self.name} in {checkpoint} does not fit: {error}") from error
        return module


def combine_with_network(models: Sequence[AcousticModel], shares: Sequence[float]) -> AcousticModel:
    """Combine a network and other models on its tree, as the streams of one model.

    Args:
        models: The network comes first, and sets the frame rate and the scale of the scores.
        shares: The weight of each model's scores for a frame. They add up to one.

    Raises:
        ComboError: If the models have different trees, or any has adaptations of its own.
    """
    network = models[0]
    share_tree = len({fingerprint(model.tree) for model in models}) == 1
    any_adapts = any(model.adaptations or model.adapted_layers for model in models)
    require(
        share_tree and not any_adapts,
        "A network's streams must share its tree, and be adapted only by a first pass.",
    )
    weights = [
        share * model.score_scale / network.score_scale * network.subsampling / model.subsampling
        for model, share in zip(models, shares, strict=True)
    ]
    streams = [model.emissions for model in models]
    widths = [model.dimension for model in models]
    return network.replace(
        front_end=FrontEnd.beside([model.front_end for model in models]),
        emissions=UtteranceStreams(streams, widths, weights),
    )
