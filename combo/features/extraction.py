"""Extracts the features that front ends read, and gives them as a dataset.

:func:`build_dataset` does the work of Kaldi's ``make_mfcc.sh`` and ``compute_cmvn_stats.sh``. It
fills an archive for each feature, from audio or from other features. :func:`precomputed` adds the
output of a front end's costly layers. A :data:`Store` decides where the archives live, which is an
experiment's cache or temporary folders. While an extractor is being trained, a :class:`LiveFeature`
takes the place of its archive.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from combo.audio.samples import read_audio, speaker_of
from combo.common.device import evaluating, run_in_parts
from combo.common.errors import require
from combo.common.journal import resumable
from combo.common.parallel import distributed_map
from combo.common.progress import track
from combo.common.ragged import pack
from combo.config.features import FeatureConfig
from combo.features.dataset import AnyArchive, Archive, AudioReader, Batch, Dataset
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

# A thread gives the extractor a run of cuts of this length at once.
_RUN_SECONDS, _COSTLY_SECONDS = 100.0, 20.0
_COSTLY_GPU_SECONDS = 300.0  # This is enough to fill the batches of each length.
_RUNS_PER_JOURNAL_ENTRY = 32

# A store returns the archive of a name, which holds the output of a front end. Unless it has that
# archive already, it calls the function that it is given, which fills a folder.
Store = Callable[[str, FrontEnd, Callable[[Path | None], None]], AnyArchive]


def build_dataset(cuts: Sequence["Cut"], front_ends: Sequence[FrontEnd], store: Store) -> Dataset:
    """Return the dataset of ``cuts``, with all the features that ``front_ends`` read."""
    require(cuts, "There are no utterances to extract features from.")
    archives = {}
    for front_end in front_ends:
        for feature in front_end.extractors:
            reader = front_end.reading(feature)
            if isinstance(feature, DerivedFeature):
                inputs = feature.inputs()
                data = precomputed(build_dataset(cuts, [inputs], store), inputs, store)
                write = partial(derive, data=data, feature=feature)
            else:
                write = partial(extract, cuts=cuts, front_end=reader, extractor=feature)
            archives[feature.name] = store(feature.name, reader, write)
    audio = AudioReader({cut.id: cut for cut in cuts}, front_ends[0].sample_rate)
    return replace(Dataset.of(cuts, archives, front_ends[0].device), audio=audio)


def temporary_dataset(cuts: Sequence["Cut"], *front_ends: FrontEnd) -> Dataset:
    """Do :func:`build_dataset`, with archives that are deleted when nothing uses them.

    Cuts that have no speaker, or only a folder that holds several people, are put in speaker
    clusters first.
    """
    require(len({cut.id for cut in cuts}) == len(cuts), "Some of the cuts have the same id.")
    rate, seconds = front_ends[0].sample_rate, front_ends[0].config.voice_seconds
    if seconds:
        cuts = without_speakers(cuts, mixed_folders(cuts, folder_speakers(cuts), rate))
    clusters = cluster_speakers(cuts, rate, seconds)
    return build_dataset(with_speaker_clusters(cuts, clusters), front_ends, _temporary_store())


def precomputed(data: Dataset, front_end: FrontEnd, store: Store | None = None) -> Dataset:
    """Return ``data`` with the output of any costly layers, by default in a temporary archive."""
    if (name := front_end.costly_name) is None or name in data.archives:
        return data
    # A store may know an archive by what ``write`` is given, so it gets only what it reads.
    costly = front_end.costly_part()
    inputs = {feature.name: data.archives[feature.name] for feature in costly.extractors}
    write = partial(_precompute, data=replace(data, archives=inputs), front_end=costly)
    archive = (store or _temporary_store())(name, costly, write)
    return data.with_archives({name: archive})


def _temporary_store() -> Store:
    archives: dict[tuple[object, ...], Archive] = {}

    def store(name: str, front_end: FrontEnd, write: Callable[[Path | None], None]) -> Archive:
        key = (name, *front_end.extractors)
        if key not in archives:
            archives[key] = Archive.temporary(write)
        return archives[key]

    return store


def extract(
    folder: Path | None, cuts: Sequence["Cut"], front_end: FrontEnd, extractor: Extractor
) -> None:
    """Write one feature of ``cuts`` as an archive, warped and normalised as in ``front_end``.

    ``folder`` is None in a process that only helps the leader, as for :meth:`Archive.write`.
    """
    warps = _speaker_warps(cuts, front_end)

    def warp_of(cut: "Cut") -> float:
        return warps.get(speaker_of(cut), 1.0)

    def frames_of(run: Sequence["Cut"]) -> Frames:
        waveforms = [torch.from_numpy(read_audio(cut, front_end.sample_rate)) for cut in run]
        warp = warp_of(run[0])
        return Frames.join(run_in_parts(lambda part: extractor(waveforms[part], warp), len(run)))

    seconds = run_seconds(extractor)
    runs = []
    for _, same_warp in groupby(cuts, warp_of):
        runs += pack(same_warp, lambda cut: cut.duration, seconds)
    map_runs = _resumable_map if extractor.is_costly else distributed_map
    pieces = map_runs(frames_of, runs, "Features")
    speakers = {cut.id: speaker_of(cut) for cut in cuts}
    with evaluating(extractor):
        normalisation = _normalisation_of(extractor, front_end)
        Archive.write(folder, pieces, speakers, normalisation, extractor.is_half, extractor)


def run_seconds(extractor: Extractor) -> float:
    """Return the seconds of audio that one thread gives the extractor at once."""
    if not extractor.is_costly:
        return _RUN_SECONDS
    return _COSTLY_GPU_SECONDS if extractor.window.is_cuda else _COSTLY_SECONDS


def _speaker_warps(cuts: Sequence["Cut"], front_end: FrontEnd) -> dict[str, float]:
    """Return each speaker's VTLN warp factor, or nothing if the front end has no VTLN."""
    warper = front_end.warper
    return {} if warper is None else warper.choose_for_speakers(cuts, front_end.mfcc)


def _normalisation_of(extractor: Extractor, front_end: FrontEnd) -> FeatureConfig:
    """Return the front end's normalisation, changed to what this extractor needs."""
    if not extractor.is_normalised:
        return FeatureConfig(normalise_by="none")
    if extractor.scales_with_gain and front_end.config.normalise_by != "none":
        return replace(front_end.config, normalise_variance=True)
    return front_end.config


def _resumable_map(
    frames_of: Callable[[Sequence["Cut"]], Frames], runs: Sequence[list["Cut"]], description: str
) -> Iterator[Frames]:
    """Yield the frames some minutes at a time, which the journal keeps in case of a kill."""

    def compute(part: Sequence[list["Cut"]]) -> list[Any]:
        pieces = distributed_map(frames_of, part, description)
        frames = Frames.join([run.with_values(run.values.cpu()) for run in pieces])
        return [frames.values, frames.lengths]

    parts = [
        runs[first : first + _RUNS_PER_JOURNAL_ENTRY]
        for first in range(0, len(runs), _RUNS_PER_JOURNAL_ENTRY)
    ]
    for number, part in enumerate(track(parts, "AudioReader", len(parts)), 1):
        yield Frames(*resumable("frames", partial(compute, part)))
        if len(parts) > 1:
            log.info("%s: %d%% are made.", description, 100 * number // len(parts))


def derive(folder: Path | None, data: Dataset, feature: DerivedFeature) -> None:
    """Write the archive of a feature that is made of those in ``data``."""
    data = replace(data, batch_frames=feature.batch_frames)
    _write_frames(folder, data, feature.compute(data), feature.is_half)


def _precompute(folder: Path | None, data: Dataset, front_end: FrontEnd) -> None:
    """Write the archive of the costly layers' output, for passes that then need not run them."""
    costly = front_end.costly_part()
    pieces = distributed_map(lambda index: costly(data[index]), range(len(data)), "Front end")
    _write_frames(folder, data, pieces)


def _write_frames(
    folder: Path | None, data: Dataset, pieces: Iterable[Frames], is_half: bool = False
) -> None:
    speakers = {utterance.id: utterance.speaker for utterance in data.utterances}
    Archive.write(folder, pieces, speakers, FeatureConfig(normalise_by="none"), is_half)


def with_live_features(data: Dataset, front_end: FrontEnd) -> Dataset:
    """Return ``data``, whose batches run every extractor of ``front_end`` that has parameters."""
    live = {
        feature.name: LiveFeature(feature, front_end, data)
        for feature in front_end.extractors
        if isinstance(feature, Extractor) and list(feature.parameters())
    }
    return replace(data, live=live)


class LiveFeature:
    """A feature that is made anew from each batch's audio, with gradients, to train its extractor.

    A speaker's normalisation follows the weights, since a decoder will estimate it anew. It comes
    from the speaker's utterances in the batch under the present weights, and from their other
    utterances as they were when last extracted.

    Args:
        data: Has the archive of the weights that training starts from.
    """

    def __init__(self, extractor: Extractor, front_end: FrontEnd, data: Dataset) -> None:
        self._extractor, self._archive = extractor, data.archives[extractor.name]
        self._config, self._device = _normalisation_of(extractor, front_end), data.device
        self._warps = _speaker_warps(list(data.audio.cuts.values()), front_end)
        self._was_unfrozen = False
        self._moments: dict[str, dict[str, torch.Tensor]] = {}  # by speaker and utterance id
        for index in range(len(data)):
            ids = [utterance.id for utterance in data.groups[index]]
            self._remember(data[index], utterance_moments(self._archive.read_raw(ids, data.device)))

    def __call__(self, batch: Batch) -> Frames:
        """Return the normalised frames of ``batch`` under the extractor's present weights."""
        self._was_unfrozen |= any(weight.requires_grad for weight in self._extractor.parameters())
        if not self._was_unfrozen:  # The weights are still those that made the archive.
            ids = [utterance.id for utterance in batch.utterances]
            return self._archive.read(ids, self._device)
        audio, parts = batch.audio, []
        warps = [self._warps.get(utterance.speaker, 1.0) for utterance in batch.utterances]
        for warp, same_warp in groupby(range(len(audio)), warps.__getitem__):
            parts.append(self._extractor([audio[index] for index in same_warp], warp))
        frames = Frames.join(parts)
        moments = utterance_moments(frames)
        self._remember(batch, moments.detach())
        return normalise(frames, self._normalisation(batch, moments))

    def _normalisation(self, batch: Batch, moments: torch.Tensor) -> torch.Tensor:
        """Return the scale and offset of each utterance of ``batch``, given their moments."""
        ids = {utterance.id for utterance in batch.utterances}
        speakers = [utterance.speaker for utterance in batch.utterances]
        rows = [moments]
        # One more row for each speaker holds their utterances that are outside the batch.
        for speaker in dict.fromkeys(speakers):
            others = [sums for name, sums in self._moments[speaker].items() if name not in ids]
            rows.append(sum(others, torch.zeros_like(moments[0]))[None])
            speakers.append(speaker)
        return estimate_normalisation(torch.cat(rows), speakers, self._config)[: len(moments)]

    def _remember(self, batch: Batch, moments: torch.Tensor) -> None:
        for utterance, sums in zip(batch.utterances, moments, strict=True):
            self._moments.setdefault(utterance.speaker, {})[utterance.id] = sums
