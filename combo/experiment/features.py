"""The features of each split, extracted when a front end first needs them."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import cycle
from typing import Any

from combo.corpus.faults import report
from combo.corpus.loading import Corpus
from combo.corpus.perturbation import with_speeds
from combo.corpus.pieces import in_pieces
from combo.experiment.cache import Cache, Writer
from combo.experiment.speech import Speech
from combo.features.archive import Archive
from combo.features.dataset import Dataset
from combo.features.extraction import build_dataset, precomputed
from combo.features.front_end import FrontEnd
from combo.features.voices import (
    find_voices,
    folder_speakers,
    loose_cuts,
    mixed_folders,
    with_voices,
    without_speakers,
)
from combo.search.config import SearchConfig
from combo.system.system import single_systems

log = logging.getLogger(__name__)

_LEAST_TRAINING_SECONDS = 5.0  # of a named speaker who has a transform of their own in training


class FeatureStore:
    def __init__(
        self, corpus: Corpus, stages: Cache, search: SearchConfig, voice_seconds: float
    ) -> None:
        """``search`` is for the features that need a first pass."""
        self._corpus, self._stages, self._search = corpus, stages, search
        self._voice_seconds = voice_seconds
        self._groupings: dict[str, list[str]] = defaultdict(list)  # keys of stages, by split
        self.mixed_folders: list[str] = []  # of the splits so far, which were no speakers
        self.speech, self.transcripts = cache(self._speech), cache(self._transcripts)
        self._pieces = cache(lambda split: in_pieces(getattr(corpus, split)))

    def at_speeds(self, speeds: Sequence[float]) -> "FeatureStore":
        """Another store, whose train has a copy at each speed. A group of voices stays one."""
        other = FeatureStore(self._corpus, self._stages, self._search, self._voice_seconds)
        speech, texts = self.speech("train"), self.transcripts("train")
        copies = Speech(with_speeds(speech, speeds), (speech.key, speeds)) if speeds else speech
        words = {copy.id: texts[cut.id] for copy, cut in zip(copies, cycle(speech))}
        other.speech = cache(lambda split: copies if split == "train" else self.speech(split))
        other.transcripts = cache(
            lambda split: words if split == "train" else self.transcripts(split)
        )
        return other

    def dataset(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """A split with all the features that these front ends read. Only train has its words."""
        return self._transcribed(split, self._bare(split, front_ends))

    def precomputed(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """The same, with the output of their costly layers too."""
        data = self._bare(split, front_ends)
        for front_end in front_ends:
            data = precomputed(data, front_end, partial(self._archive, split))
        return self._transcribed(split, data)

    def _bare(self, split: str, front_ends: Sequence[FrontEnd]) -> Dataset:
        speech = self.speech(split)
        self._stages.uses += self._groupings[split]  # which are a part of every decode's cost
        return build_dataset(speech, front_ends, partial(self._archive, split))

    def _transcribed(self, split: str, data: Dataset) -> Dataset:
        return data.with_transcripts(self.transcripts(split)) if split == "train" else data

    def _archive(self, split: str, name: str, front_end: FrontEnd, write: Writer) -> Archive:
        for system in single_systems(front_end):
            system.search = self._search
        stage = f"{split}-{name[:6]}-outputs" if front_end.layers else f"{split}-{name}-features"
        return self._stages.files(stage, Archive.open, write).value

    def _speech(self, split: str) -> Speech:
        """A split's cuts, in which groups of like voices stand for the speakers that it lacks."""
        speech = Speech.untranscribed(self._pieces(split))
        rate, seconds = self._corpus.sample_rate, self._voice_seconds
        if seconds and (folders := folder_speakers(speech)):
            mixed = self._grouping(split, "folders", mixed_folders, speech, folders, rate)
            report(
                f"{split}: folders that hold several voices, and so name no speaker",
                mixed,
                logging.INFO,
            )
            self.mixed_folders += mixed
            speech = Speech.untranscribed(without_speakers(speech, mixed)) if mixed else speech
        least = _LEAST_TRAINING_SECONDS * (split == "train")
        if not seconds or len(loose_cuts(speech, least)) < 2:
            return speech
        voices = self._grouping(split, "voices", find_voices, speech, rate, seconds, least)
        groups = len(set(voices.values()))
        log.info("%s: %d utterances are in %d groups by voice.", split, len(voices), groups)
        return Speech(with_voices(speech, voices), speech.key)

    def _grouping(self, split: str, kind: str, function: Callable[..., Any], *inputs: Any) -> Any:
        stage = self._stages.run(f"{split}-{kind}", function, *inputs)
        self._groupings[split].append(stage.key)
        return stage.value

    def _transcripts(self, split: str) -> dict[str, list[str]]:
        return {
            cut.id: " ".join(part.text or "" for part in cut.supervisions).split()
            for cut in self._pieces(split)
        }
