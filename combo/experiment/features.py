"""The features of each split, extracted when a front end first needs them."""

import logging
from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

from combo.common.storage import fingerprint
from combo.corpus.audio import audio_fingerprints, speaker_of
from combo.corpus.loading import Corpus
from combo.corpus.pieces import in_pieces
from combo.experiment.cache import Cache, Writer
from combo.features.archive import Archive
from combo.features.dataset import Dataset
from combo.features.extraction import build_dataset, precomputed
from combo.features.front_end import FrontEnd
from combo.features.voices import find_voices, loose_cuts, with_voices
from combo.search.config import SearchConfig
from combo.system.system import single_systems

if TYPE_CHECKING:
    from lhotse.cut import Cut

log = logging.getLogger(__name__)

_LEAST_TRAINING_SECONDS = 5.0  # of a named speaker who has a transform of their own in training


class FeatureStore:
    def __init__(self, corpus: Corpus, stages: Cache, engine: str, voice_seconds: float) -> None:
        """``engine`` searches for the features that need a first pass."""
        self._corpus, self._stages, self._engine = corpus, stages, engine
        self._voice_seconds = voice_seconds
        self.audio_key, self.cuts = cache(self._audio_key), cache(self._cuts)
        self._pieces = cache(lambda split: in_pieces(getattr(corpus, split)))
        self._audio = cache(lambda split: audio_fingerprints(self._pieces(split)))

    def dataset(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """A split with all the features that these front ends read."""
        return build_dataset(self.cuts(split), front_ends, partial(self._archive, split))

    def precomputed(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """The same, with the output of their costly layers too."""
        data = self.dataset(split, *front_ends)
        for front_end in front_ends:
            data = precomputed(data, front_end, partial(self._archive, split))
        return data

    def _archive(self, split: str, name: str, front_end: FrontEnd, write: Writer) -> Archive:
        first_passes = single_systems(front_end)
        for system in first_passes:
            system.search = SearchConfig(self._engine)
        stage = f"{split}-{name[:6]}-outputs" if front_end.layers else f"{split}-{name}-features"
        inputs = (front_end, self.audio_key(split), self._engine if first_passes else None)
        return self._stages.files(stage, inputs, write, Archive.open).value

    def _cuts(self, split: str) -> list["Cut"]:
        """A split's cuts, in which groups of like voices stand for the speakers that it lacks."""
        cuts, seconds = self._pieces(split), self._voice_seconds
        settings = (self._corpus.sample_rate, seconds, _LEAST_TRAINING_SECONDS * (split == "train"))
        if not seconds or len(loose_cuts(cuts, settings[-1])) < 2:
            return cuts
        inputs = (self._key(split, cuts), settings)
        stage = self._stages.value(f"{split}-voices", inputs, lambda: find_voices(cuts, *settings))
        groups = len(set(stage.value.values()))
        log.info("%s: %d utterances are in %d groups by voice.", split, len(stage.value), groups)
        return with_voices(cuts, stage.value)

    def _audio_key(self, split: str) -> str:
        return self._key(split, self.cuts(split))

    def _key(self, split: str, cuts: Sequence["Cut"]) -> str:
        return fingerprint([(cut.id, speaker_of(cut)) for cut in cuts], self._audio(split))
