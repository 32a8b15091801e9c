"""Filling archives: from audio, and from the costly layers of a front end."""

from collections.abc import Iterable, Sequence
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
from combo.features.derived import DerivedFeature
from combo.features.frames import Frames
from combo.features.front_end import Feature, FrontEnd
from combo.features.voices import find_voices, with_voices

if TYPE_CHECKING:
    from lhotse.cut import Cut

_EXTRACTION_SECONDS = 100.0


def extract(
    folder: Path | None, cuts: Sequence["Cut"], front_end: FrontEnd, extractor: Feature
) -> None:
    """Archive one feature of ``cuts``, warped and normalised as ``front_end`` has it."""
    require(cuts, "There are no utterances to extract features from.")
    if isinstance(extractor, DerivedFeature):
        return extractor.write(folder, cuts)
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
    if extractor.scales_with_gain and config.normalise_by != "none":
        config = replace(config, normalise_variance=True)
    Archive.write(folder, shared_map(frames_of, runs, "Features"), speakers, config)


def precompute(folder: Path | None, data: Dataset, front_end: FrontEnd) -> None:
    """Archive the output of the costly layers, for passes that then need not run them."""
    costly = front_end.costly_part()
    wanted = max(getattr(part, "batch_frames", 0) for part in costly.modules())
    data = replace(data, batch_frames=max(data.batch_frames, wanted))
    write_frames(folder, data, shared_map(lambda i: costly(data[i]), range(len(data)), "Front end"))


def write_frames(folder: Path | None, data: Dataset, pieces: Iterable[Frames]) -> None:
    """Archive the frames of each batch of ``data``, as they are."""
    speakers = {utterance.id: utterance.speaker for utterance in data.utterances}
    Archive.write(folder, pieces, speakers, FeatureConfig(normalise_by="none"))


def temporary_dataset(cuts: Sequence["Cut"], front_end: FrontEnd) -> Dataset:
    """What ``front_end`` reads, in archives that are deleted when nothing uses them.

    Cuts that have no speaker are grouped by voice.
    """
    require(len({cut.id for cut in cuts}) == len(cuts), "Some of the cuts have the same id.")
    voices = find_voices(cuts, front_end.sample_rate, front_end.config.voice_seconds)
    cuts = with_voices(cuts, voices)
    archives = {}
    for extractor in front_end.extractors:
        write = partial(extract, cuts=cuts, front_end=front_end, extractor=extractor)
        archives[extractor.name] = Archive.temporary(write)
    return Dataset.of(cuts, archives, front_end.device)


def precomputed(data: Dataset, front_end: FrontEnd) -> Dataset:
    """``data`` with a temporary archive of any costly layers' output."""
    if (name := front_end.costly_name) is None or name in data.archives:
        return data
    archive = Archive.temporary(lambda folder: precompute(folder, data, front_end))
    return data.with_archives({name: archive})
