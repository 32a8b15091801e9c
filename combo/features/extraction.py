"""Filling archives: from audio, from other features, and from the costly layers of a front end."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from combo.audio.samples import read_audio, speaker_of
from combo.common.device import evaluating, in_parts
from combo.common.distributed import resumable
from combo.common.errors import require
from combo.common.parallel import shared_map
from combo.common.progress import track
from combo.common.ragged import pack
from combo.config.features import FeatureConfig
from combo.features.dataset import Archive, Audio, Batch, Dataset
from combo.features.extractor import Extractor
from combo.features.frames import Frames, estimate_normalisation, normalise, utterance_moments
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.features.speakers import (
    cluster_speakers,
    folder_speakers,
    mixed_folders,
    with_speaker_clusters,
    without_speakers,
)

if TYPE_CHECKING:
    from lhotse.cut import Cut

log = logging.getLogger(__name__)

# --- Filling archives: from audio, from other features, and from the costly layers of a front end.

_EXTRACTION_SECONDS, _COSTLY_SECONDS = 100.0, 20.0  # of a run of cuts, which one thread takes
_COSTLY_GPU_SECONDS = 300.0  # enough to fill the batches of each length
_RUNS_KEPT = 32  # in one entry of the journal

# Gives the archive of a name, which holds the output of a front end. It calls the function that
# fills a folder, unless it has that archive already.
Store = Callable[[str, FrontEnd, Callable[[Path | None], None]], Archive]


def extract(
    folder: Path | None, cuts: Sequence["Cut"], front_end: FrontEnd, extractor: Extractor
) -> None:
    """Archive one feature of ``cuts``, warped and normalised as ``front_end`` has it."""
    warps = warps_of(cuts, front_end)

    def warp_of(cut: "Cut") -> float:
        return warps.get(speaker_of(cut), 1.0)

    def frames_of(run: Sequence["Cut"]) -> Frames:
        waveforms = [torch.from_numpy(read_audio(cut, front_end.sample_rate)) for cut in run]
        warp = warp_of(run[0])
        return Frames.join(in_parts(lambda part: extractor(waveforms[part], warp), len(run)))

    seconds = run_seconds(extractor)
    alike = [list(group) for _, group in groupby(cuts, warp_of)]
    runs = [run for group in alike for run in pack(group, lambda cut: cut.duration, seconds)]
    each_run = _resumably if extractor.is_costly else shared_map
    pieces, speakers = each_run(frames_of, runs, "Features"), {c.id: speaker_of(c) for c in cuts}
    with evaluating(extractor):
        normalisation = normalisation_of(extractor, front_end)
        Archive.write(folder, pieces, speakers, normalisation, extractor.is_half, extractor)


def run_seconds(extractor: Extractor) -> float:
    """Return how much audio one thread gives the extractor at once."""
    if not extractor.is_costly:
        return _EXTRACTION_SECONDS
    return _COSTLY_GPU_SECONDS if extractor.window.is_cuda else _COSTLY_SECONDS


def warps_of(cuts: Sequence["Cut"], front_end: FrontEnd) -> dict[str, float]:
    """By speaker, under VTLN."""
    warper = front_end.warper
    return {} if warper is None else warper.choose_for_speakers(cuts, front_end.mfcc)


def normalisation_of(extractor: Extractor, front_end: FrontEnd) -> FeatureConfig:
    if not extractor.is_normalised:
        return FeatureConfig(normalise_by="none")
    if extractor.scales_with_gain and front_end.config.normalise_by != "none":
        return replace(front_end.config, normalise_variance=True)
    return front_end.config


def _resumably(
    frames_of: Callable[[Sequence["Cut"]], Frames], runs: Sequence[list["Cut"]], description: str
) -> Iterator[Frames]:
    """Some minutes at a time, each of which the journal keeps for a run that is killed."""

    def compute(part: Sequence[list["Cut"]]) -> list[Any]:
        made = shared_map(frames_of, part, description)
        frames = Frames.join([run.with_values(run.values.cpu()) for run in made])
        return [frames.values, frames.lengths]

    parts = [runs[first : first + _RUNS_KEPT] for first in range(0, len(runs), _RUNS_KEPT)]
    for number, part in enumerate(track(parts, "Audio", len(parts)), 1):
        yield Frames(*resumable("frames", partial(compute, part)))
        if len(parts) > 1:
            log.info("%s: %d%% are made.", description, 100 * number // len(parts))


def derive(folder: Path | None, data: Dataset, feature: DerivedFeature) -> None:
    """Archive a feature that is made of those in ``data``."""
    data = replace(data, batch_frames=feature.batch_frames)
    _write_frames(folder, data, feature.compute(data), feature.is_half)


def precompute(folder: Path | None, data: Dataset, front_end: FrontEnd) -> None:
    """Archive the output of the costly layers, for passes that then need not run them."""
    costly = front_end.costly_part()
    pieces = shared_map(lambda index: costly(data[index]), range(len(data)), "Front end")
    _write_frames(folder, data, pieces)


def _write_frames(
    folder: Path | None, data: Dataset, pieces: Iterable[Frames], is_half: bool = False
) -> None:
    speakers = {utterance.id: utterance.speaker for utterance in data.utterances}
    Archive.write(folder, pieces, speakers, FeatureConfig(normalise_by="none"), is_half)


def build_dataset(cuts: Sequence["Cut"], front_ends: Sequence[FrontEnd], store: Store) -> Dataset:
    """``cuts`` with all the features that ``front_ends`` read."""
    require(cuts, "There are no utterances to extract features from.")
    archives = {}
    for front_end in front_ends:
        for feature in front_end.extractors:
            alone = front_end.reading(feature)
            if isinstance(feature, DerivedFeature):
                inputs = feature.inputs()
                data = precomputed(build_dataset(cuts, [inputs], store), inputs, store)
                write = partial(derive, data=data, feature=feature)
            else:
                write = partial(extract, cuts=cuts, front_end=alone, extractor=feature)
            archives[feature.name] = store(feature.name, alone, write)
    audio = Audio({cut.id: cut for cut in cuts}, front_ends[0].sample_rate)
    return replace(Dataset.of(cuts, archives, front_ends[0].device), audio=audio)


def precomputed(data: Dataset, front_end: FrontEnd, store: Store | None = None) -> Dataset:
    """``data`` with the output of any costly layers, by default in a temporary archive."""
    if (name := front_end.costly_name) is None or name in data.archives:
        return data
    # A store may know an archive by what ``write`` is given, so it gets only what it reads.
    costly = front_end.costly_part()
    read = {each.name: data.archives[each.name] for each in costly.extractors}
    write = partial(precompute, data=replace(data, archives=read), front_end=costly)
    archive = (store or _temporary_store())(name, costly, write)
    return data.with_archives({name: archive})


def temporary_dataset(cuts: Sequence["Cut"], *front_ends: FrontEnd) -> Dataset:
    """What ``front_ends`` read, in archives that are deleted when nothing uses them.

    Cuts that have no speaker, or only a folder that holds several voices, are grouped by voice.
    """
    require(len({cut.id for cut in cuts}) == len(cuts), "Some of the cuts have the same id.")
    rate, seconds = front_ends[0].sample_rate, front_ends[0].config.voice_seconds
    if seconds:
        cuts = without_speakers(cuts, mixed_folders(cuts, folder_speakers(cuts), rate))
    voices = cluster_speakers(cuts, rate, seconds)
    return build_dataset(with_speaker_clusters(cuts, voices), front_ends, _temporary_store())


def _temporary_store() -> Store:
    made: dict[tuple[object, ...], Archive] = {}

    def store(name: str, front_end: FrontEnd, write: Callable[[Path | None], None]) -> Archive:
        if (key := (name, *front_end.extractors)) not in made:
            made[key] = Archive.temporary(write)
        return made[key]

    return store


# --- Features that are made anew from the audio of each batch, while their extractor is trained.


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
