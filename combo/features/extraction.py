"""Filling archives: from audio, from other features, and from the costly layers of a front end."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from combo.common.errors import require
from combo.common.memory import in_parts
from combo.common.parallel import shared_map
from combo.common.ragged import pack
from combo.corpus.audio import read_audio, speaker_of
from combo.features.archive import Archive
from combo.features.config import FeatureConfig
from combo.features.dataset import Dataset
from combo.features.extractors.base import Extractor
from combo.features.frames import Frames
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.features.voices import find_voices, with_voices

if TYPE_CHECKING:
    from lhotse.cut import Cut

_EXTRACTION_SECONDS = 100.0

# Gives the archive of a name, which holds the output of a front end. It calls the function that
# fills a folder, unless it has that archive already.
Store = Callable[[str, FrontEnd, Callable[[Path | None], None]], Archive]


def extract(
    folder: Path | None, cuts: Sequence["Cut"], front_end: FrontEnd, extractor: Extractor
) -> None:
    """Archive one feature of ``cuts``, warped and normalised as ``front_end`` has it."""
    warper = front_end.warper
    warps = {} if warper is None else warper.choose_for_speakers(cuts, front_end.mfcc)

    def warp_of(cut: "Cut") -> float:
        return warps.get(speaker_of(cut), 1.0)

    def frames_of(run: Sequence["Cut"]) -> Frames:
        waveforms = [torch.from_numpy(read_audio(cut, front_end.sample_rate)) for cut in run]
        warp = warp_of(run[0])
        return Frames.join(in_parts(lambda part: extractor(waveforms[part], warp), len(run)))

    alike = [list(group) for _, group in groupby(cuts, warp_of)]
    runs = [
        run for group in alike for run in pack(group, lambda cut: cut.duration, _EXTRACTION_SECONDS)
    ]
    speakers, config = {cut.id: speaker_of(cut) for cut in cuts}, front_end.config
    if not getattr(extractor, "is_normalised", True):
        config = FeatureConfig(normalise_by="none")
    if extractor.scales_with_gain and config.normalise_by != "none":
        config = replace(config, normalise_variance=True)
    Archive.write(folder, shared_map(frames_of, runs, "Features"), speakers, config)


def derive(folder: Path | None, data: Dataset, feature: DerivedFeature) -> None:
    """Archive a feature that is made of those in ``data``."""
    data = replace(data, batch_frames=feature.batch_frames)
    _write_frames(folder, data, feature.compute(data))


def precompute(folder: Path | None, data: Dataset, front_end: FrontEnd) -> None:
    """Archive the output of the costly layers, for passes that then need not run them."""
    costly = front_end.costly_part()
    pieces = shared_map(lambda index: costly(data[index]), range(len(data)), "Front end")
    _write_frames(folder, data, pieces)


def _write_frames(folder: Path | None, data: Dataset, pieces: Iterable[Frames]) -> None:
    speakers = {utterance.id: utterance.speaker for utterance in data.utterances}
    Archive.write(folder, pieces, speakers, FeatureConfig(normalise_by="none"))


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
    return Dataset.of(cuts, archives, front_ends[0].device)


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

    Cuts that have no speaker are grouped by voice.
    """
    require(len({cut.id for cut in cuts}) == len(cuts), "Some of the cuts have the same id.")
    voices = find_voices(cuts, front_ends[0].sample_rate, front_ends[0].config.voice_seconds)
    return build_dataset(with_voices(cuts, voices), front_ends, _temporary_store())


def _temporary_store() -> Store:
    made: dict[tuple[object, ...], Archive] = {}

    def store(name: str, front_end: FrontEnd, write: Callable[[Path | None], None]) -> Archive:
        if (key := (name, *front_end.extractors)) not in made:
            made[key] = Archive.temporary(write)
        return made[key]

    return store
