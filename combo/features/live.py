"""Features that are made anew from the audio of each batch, while their extractor is trained."""

from dataclasses import replace

import torch

from combo.features.dataset import Batch, Dataset
from combo.features.extraction import normalisation_of, warps_of
from combo.features.extractors.base import Extractor
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.features.normalisation import estimate_normalisation, normalise, utterance_moments


class LiveFeature:
    """The frames of ``extractor`` under its present weights, with gradients.

    A speaker's normalisation follows the weights, since a decoder will estimate it anew. It is
    from the speaker's utterances in the batch as they are now, and the others as they last were.
    """

    def __init__(self, extractor: Extractor, front_end: FrontEnd, data: Dataset) -> None:
        """``data`` has the archive of the weights that training starts from."""
        self._extractor, self._archive = extractor, data.archives[extractor.name]
        self._config, self._device = normalisation_of(extractor, front_end), data.device
        self._warps = warps_of(list(data.audio.cuts.values()), front_end)
        self._has_run = False
        self._moments: dict[str, dict[str, torch.Tensor]] = {}  # by speaker and utterance
        for index in range(len(data)):
            ids = [utterance.id for utterance in data.groups[index]]
            self._remember(data[index], utterance_moments(self._archive.read_raw(ids, data.device)))

    def __call__(self, batch: Batch) -> Frames:
        self._has_run |= any(each.requires_grad for each in self._extractor.parameters())
        if not self._has_run:  # frozen so far, so the archive is true
            return self._archive.read([each.id for each in batch.utterances], self._device)
        pairs = zip(batch.audio, batch.utterances, strict=True)
        frames = Frames.join(
            [self._extractor([audio], self._warps.get(each.speaker, 1.0)) for audio, each in pairs]
        )
        moments = utterance_moments(frames)
        self._remember(batch, moments.detach())
        speakers = [utterance.speaker for utterance in batch.utterances]
        ids, rows = {utterance.id for utterance in batch.utterances}, [moments]
        for speaker in dict.fromkeys(speakers):
            others = [each for name, each in self._moments[speaker].items() if name not in ids]
            rows.append(sum(others, torch.zeros_like(moments[0]))[None])
            speakers.append(speaker)
        normalisation = estimate_normalisation(torch.cat(rows), speakers, self._config)
        return normalise(frames, normalisation[: len(moments)])

    def _remember(self, batch: Batch, moments: torch.Tensor) -> None:
        for utterance, own in zip(batch.utterances, moments, strict=True):
            self._moments.setdefault(utterance.speaker, {})[utterance.id] = own


def with_live_features(data: Dataset, front_end: FrontEnd) -> Dataset:
    """``data``, whose batches run every extractor of ``front_end`` that has parameters."""
    live = {
        each.name: LiveFeature(each, front_end, data)
        for each in front_end.extractors
        if isinstance(each, Extractor) and list(each.parameters())
    }
    return replace(data, live=live)
