"""The features of each split, extracted when a front end first needs them."""

from functools import cache, partial

from combo.common.storage import fingerprint
from combo.corpus.audio import audio_fingerprints, speaker_of
from combo.corpus.loading import Corpus
from combo.experiment.cache import Cache
from combo.features.archive import Archive
from combo.features.dataset import Dataset
from combo.features.extraction import extract, precompute
from combo.features.front_end import FrontEnd
from combo.search.config import SearchConfig
from combo.system.system import single_systems


class FeatureStore:
    def __init__(self, corpus: Corpus, stages: Cache, engine: str) -> None:
        """``engine`` searches for the features that need a first pass."""
        self._corpus, self._stages, self._engine = corpus, stages, engine
        self.audio_key = cache(self._audio_key)

    def dataset(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """A split with all the features that these front ends read."""
        archives = {}
        for front_end in front_ends:
            for extractor in front_end.extractors:
                cuts, searchers = list(getattr(self._corpus, split)), single_systems(extractor)
                for system in searchers:
                    system.search = SearchConfig(self._engine)
                engines = [self._engine] * len(searchers)
                archives[extractor.name] = self._stages.files(
                    f"{split}-{extractor.name}-features",
                    (front_end.reading(extractor), self.audio_key(split), *engines),
                    partial(extract, cuts=cuts, front_end=front_end, extractor=extractor),
                    Archive.open,
                ).value
        return Dataset.of(getattr(self._corpus, split), archives, front_ends[0].device)

    def precomputed(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """The same, with the output of their costly layers too."""
        data = self.dataset(split, *front_ends)
        for front_end in front_ends:
            if (name := front_end.costly_name) is not None:
                stage = self._stages.files(
                    f"{split}-{name[:6]}-outputs",
                    (name, self.audio_key(split)),
                    partial(precompute, data=data, front_end=front_end),
                    Archive.open,
                )
                data = data.with_archives({name: stage.value})
        return data

    def _audio_key(self, split: str) -> str:
        cuts = getattr(self._corpus, split)
        return fingerprint([(cut.id, speaker_of(cut)) for cut in cuts], audio_fingerprints(cuts))
