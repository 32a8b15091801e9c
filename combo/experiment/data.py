"""The data of a run, between the corpus and the trainers: Kaldi's ``data`` folders.

- :class:`FeatureStore` extracts the features of each split when a front end first needs them.
- :class:`Segmentation` cuts long training recordings into utterances.
"""

import copy
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple, cast

import torch
from lhotse import MonoCut
from lhotse.cut import Cut
from lhotse.utils import fastcopy

from combo.audio.pieces import is_long, piece_of
from combo.audio.samples import audio_fingerprints, speaker_of, with_speed_perturbation
from combo.common import distributed
from combo.common.device import evaluating
from combo.common.errors import collecting_findings, report, require
from combo.common.files import write_text
from combo.common.outputs import Outputs
from combo.common.storage import fingerprint
from combo.config.decoding import SearchConfig
from combo.config.training import ExperimentConfig
from combo.corpus.kaldi import write_split
from combo.corpus.loading import Contents, Corpus
from combo.corpus.splits import choose_rate
from combo.corpus.transcripts import text_of, words_in
from combo.experiment.cache import Cache, Task, Writer
from combo.experiment.keys import stand_in
from combo.features.dataset import AnyArchive, Archive, Dataset, Doubt, JoinedArchives
from combo.features.extraction import build_dataset, precomputed
from combo.features.front_end import DerivedFeature, FrontEnd
from combo.features.speakers import (
    cluster_speakers,
    cuts_to_cluster,
    folder_speakers,
    mixed_folders,
    with_speaker_clusters,
    without_speakers,
)
from combo.long_audio.segmenter import NOTHING_FITS, Segmenter
from combo.outputs.annotations import report_unaligned
from combo.scoring.hypotheses import Word
from combo.search.engine import Engine
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel
from combo.system.recordings import split_long_cuts
from combo.system.system import single_systems
from combo.system.transcript_alignment import TranscriptAlignment

log = logging.getLogger(__name__)

# A named speaker needs this much speech to have a transform of their own in training.
_MIN_TRAINING_SPEAKER_SECONDS = 5.0

# These are shares of the long recordings' text that their segments hold. Below the first, what
# fits does so by chance, and the run stops. Below the second, it warns.
_MIN_SEGMENTED_SHARE = 0.1
_USUAL_SEGMENTED_SHARE = 0.8

_TRANSCRIBED = "transcribed"  # What train is called, as a part of one with model-labelled speech.


class Speech(list[Any]):
    """Cuts as the input of a stage, which knows them by their sound and not by their paths.

    Args:
        content: What identifies the cuts in a stage's key, beside their ids and speakers.
    """

    def __init__(self, cuts: Iterable[Cut], content: Any) -> None:
        super().__init__(cuts)
        self.key = fingerprint([(cut.id, speaker_of(cut)) for cut in self], content)

    @staticmethod
    def transcribed(cuts: Sequence[Cut]) -> "Speech":
        """Return the cuts, known by their audio and their transcripts."""
        texts = [(text_of(cut), getattr(cut, "phrase_ends", [])) for cut in cuts]
        return Speech(cuts, (audio_fingerprints(cuts), texts))

    @staticmethod
    def untranscribed(cuts: Sequence[Cut]) -> "Speech":
        """Return the cuts without their texts, which then neither reach a stage nor redo it."""
        without_text = partial(fastcopy, text=None)
        bare_cuts = (cut.map_supervisions(without_text) for cut in cuts)
        return Speech(bare_cuts, audio_fingerprints(cuts))

    def at_speeds(self, speeds: Sequence[float], with_originals: bool = True) -> "Speech":
        """Return a copy of these cuts at each speed, by default after the cuts themselves."""
        cuts = list(with_speed_perturbation(self, speeds))
        return Speech(cuts if with_originals else cuts[len(self) :], (self.key, speeds))


@stand_in.register
def _speech_key(speech: Speech, _: bool) -> list[Any]:
    return [speech.key]


class Label(NamedTuple):
    """The words that a model has given an untranscribed piece, as a trainer takes them."""

    words: list[str]
    doubts: tuple[Doubt, ...]


class FeatureStore:
    """The features of a corpus's splits. Each feature of each split is a cached stage.

    Untranscribed speech is in splits of its own. Where train has some of it, train reads their
    archives, so nothing is extracted again when the labels change.

    Args:
        search: The search of the features that need a first pass.
        voice_seconds: The speech that a speaker cluster should have. With zero, none are made.

    Attributes:
        mixed_folders: The folders of the splits so far that hold several voices.
    """

    def __init__(
        self, corpus: Corpus, cache: Cache, search: SearchConfig, voice_seconds: float
    ) -> None:
        self.mixed_folders: list[str] = []
        self._corpus = corpus
        self._cache = cache
        self._search = search
        self._voice_seconds = voice_seconds
        # These are filled split by split, on first use.
        self._pieces: dict[str, Sequence[Cut]] = {}
        self._speech: dict[str, Speech] = {}
        self._transcripts: dict[str, dict[str, list[str]]] = {}
        self._clustering_keys: dict[str, list[str]] = defaultdict(list)
        # If train has model-labelled speech: its doubts by id, and the splits that hold its audio.
        self._doubts: dict[str, tuple[Doubt, ...]] = {}
        self._sources: list[str] = []

    def add_split(self, split: str, pieces: Sequence[Cut]) -> None:
        """Add a split of untranscribed speech, whose ids no other split has."""
        self._pieces[split] = pieces

    def with_labels(self, labels: Mapping[str, Mapping[str, Label]]) -> "FeatureStore":
        """Return a store whose train also has the pieces with these labels, by split and id."""
        by_id = {name: label for of_split in labels.values() for name, label in of_split.items()}
        store = copy.copy(self)
        store._sources = [_TRANSCRIBED, *labels]
        sources = [self.speech(split) for split in ("train", *labels)]
        labelled = [cut for speech in sources[1:] for cut in speech if cut.id in by_id]
        train = Speech([*sources[0], *labelled], [speech.key for speech in sources])
        store._speech = {**self._speech, _TRANSCRIBED: sources[0], "train": train}
        words = {name: label.words for name, label in by_id.items()}
        store._transcripts = {"train": self.transcripts("train") | words}
        store._doubts = {name: label.doubts for name, label in by_id.items()}
        return store

    def at_speeds(self, speeds: Sequence[float]) -> "FeatureStore":
        """Return a store whose train also has a copy at each speed. No cluster is made anew."""
        speech, transcripts = self.speech("train"), self.transcripts("train")
        store = copy.copy(self)
        store._speech = dict(self._speech)
        if not speeds:
            return store
        store._speech["train"] = copies = speech.at_speeds(speeds)
        originals = {cut.id: original.id for cut, original in zip(copies, cycle(speech))}
        store._transcripts = {"train": {name: transcripts[originals[name]] for name in originals}}
        store._doubts = {name: self._doubts.get(originals[name], ()) for name in originals}
        if self._sources:
            store._speech[_TRANSCRIBED] = self.speech(_TRANSCRIBED).at_speeds(speeds)
            # The untranscribed originals have their features from when they were labelled.
            added = {
                f"{split}_copies": self.speech(split).at_speeds(speeds, with_originals=False)
                for split in self._sources[1:]
            }
            store._speech |= added
            store._sources = [*self._sources, *added]
        return store

    def speech(self, split: str) -> Speech:
        """Return a split's cuts, in which speaker clusters stand for the speakers that it lacks."""
        if split not in self._speech:
            speech = Speech.untranscribed(self._pieces_of(split))
            if self._voice_seconds:
                speech = self._clustered(split, self._without_mixed_folders(split, speech))
            self._speech[split] = speech
        return self._speech[split]

    def transcripts(self, split: str) -> dict[str, list[str]]:
        """Return the words of each cut of :meth:`speech`, by id."""
        if split not in self._transcripts:
            self._transcripts[split] = {
                cut.id: " ".join(supervision.text or "" for supervision in cut.supervisions).split()
                for cut in self._pieces_of(split)
            }
        return self._transcripts[split]

    def dataset(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """Return a split with all the features that these front ends read.

        Only train has its words, so that those of dev and test cannot reach a stage by accident.
        """
        return self._with_training_words(split, self._extracted(split, front_ends))

    def precomputed(self, split: str, *front_ends: FrontEnd) -> Dataset:
        """Return the :meth:`dataset`, with the output of the front ends' costly layers too."""
        data = self._extracted(split, front_ends)
        for front_end in front_ends:
            data = precomputed(data, front_end, partial(self._archive, split))
        return self._with_training_words(split, data)

    def _pieces_of(self, split: str) -> Sequence[Cut]:
        if split not in self._pieces:
            self._pieces[split] = split_long_cuts(getattr(self._corpus, split))
        return self._pieces[split]

    def _extracted(self, split: str, front_ends: Sequence[FrontEnd]) -> Dataset:
        speech = self.speech(split)
        self._cache.uses += self._clustering_keys[split]  # They are a part of every decode's cost.
        if split == "train" and self._sources:
            return build_dataset(speech, front_ends, self._joined_archives)
        return build_dataset(speech, front_ends, partial(self._archive, split))

    def _joined_archives(self, name: str, front_end: FrontEnd, write: Writer) -> AnyArchive:
        """Return a feature of train from the splits that hold its audio, if it is made of audio."""
        if front_end.layers or isinstance(front_end.extractors[0], DerivedFeature):
            return self._archive("train", name, front_end, write)
        parts = (self._extracted(split, [front_end]).archives[name] for split in self._sources)
        return JoinedArchives(tuple(cast(Archive, part) for part in parts))

    def _with_training_words(self, split: str, data: Dataset) -> Dataset:
        if split != "train":
            return data
        return data.with_transcripts(self.transcripts(split)).with_doubts(self._doubts)

    def _archive(self, split: str, name: str, front_end: FrontEnd, write: Writer) -> Archive:
        for system in single_systems(front_end):
            system.search = self._search
        if front_end.layers:  # The name is then a hash of the layers.
            task = Task(f"{split}-{name[:6]}-outputs", f"Running a network over {split}")
        elif name == FirstPass.name:
            task = Task(f"{split}-{name}-features", f"Adapting to the speakers of {split}")
        else:
            task = Task(f"{split}-{name}-features", f"Computing {name} features of {split}")
        return self._cache.files(task, Archive.open, write).value

    def _without_mixed_folders(self, split: str, speech: Speech) -> Speech:
        """Remove the speakers that are named after a folder which holds several voices."""
        folders = folder_speakers(speech)
        if not folders:
            return speech
        task = Task(f"{split}-folders", f"Comparing the voices in each folder of {split}")
        rate = self._corpus.sample_rate
        mixed = self._run_clustering(split, task, mixed_folders, speech, folders, rate)
        heading = f"{split}: folders that hold several voices, and so name no speaker"
        report(heading, mixed, logging.INFO)
        self.mixed_folders += mixed
        return Speech.untranscribed(without_speakers(speech, mixed)) if mixed else speech

    def _clustered(self, split: str, speech: Speech) -> Speech:
        """Put the cuts that have no speaker, or one with too little speech, into clusters."""
        min_seconds = _MIN_TRAINING_SPEAKER_SECONDS if split not in ("dev", "test") else 0.0
        if len(cuts_to_cluster(speech, min_seconds)) < 2:
            return speech
        task = Task(f"{split}-voices", f"Grouping the voices of {split}")
        inputs = (speech, self._corpus.sample_rate, self._voice_seconds, min_seconds)
        clusters = self._run_clustering(split, task, cluster_speakers, *inputs)
        count = len(set(clusters.values()))
        log.info("%s: %d utterances are in %d groups by voice.", split, len(clusters), count)
        return Speech(with_speaker_clusters(speech, clusters), speech.key)

    def _run_clustering(
        self, split: str, task: Task, function: Callable[..., Any], *inputs: Any
    ) -> Any:
        stage = self._cache.run(task, function, *inputs)
        self._clustering_keys[split].append(stage.key)
        return stage.value


@dataclass(frozen=True)
class Segmentation:
    """The step that cuts long training recordings into utterances, as the corpus is loaded.

    It is Kaldi's ``segment_long_utterances.sh``. The segments are also written to ``segments/``
    in the run's folder, with a list of the stretches that do not align.

    Attributes:
        initial: The model of ``init``, which does the cutting. Without one, models are trained for
            it from a flat start.
    """

    config: ExperimentConfig
    outputs: Outputs
    cache: Cache
    engine: Engine
    device: torch.device
    initial: AcousticModel | None

    def __call__(self, contents: Contents) -> list[MonoCut]:
        """Return the training cuts, with segments in place of the long ones."""
        train = list(contents.splits["train"])
        long = [cut for cut in train if is_long(cut, untimed=True)]
        short = [cut for cut in train if not is_long(cut, untimed=True)]
        segments, unaligned = [], []
        for cut, (aligned_rows, unaligned_rows) in zip(
            long, self._locate(long, short, contents), strict=True
        ):
            for text, start, end in aligned_rows:
                name = f"{cut.id}-{round(100 * start):07d}"
                segments.append(piece_of(cut, start, end, text, name=name))
            unaligned.append((cut, [Word(*row) for row in unaligned_rows]))

        folder = self.outputs.folder / "segments"
        if distributed.is_leader():
            listing = report_unaligned(folder / "unaligned.txt", unaligned)
            with self.outputs.staging(["segments/train/audio/*"]) as staged:
                write_text(staged / "segments/unaligned.txt", listing)
                write_split(staged / "segments/train", [*short, *segments], folder / "train")

        share = _count_letters(segments) / max(_count_letters(long), 1)
        is_mostly_short = _count_letters(short) > _count_letters(long)
        require(share >= _MIN_SEGMENTED_SHARE or is_mostly_short, NOTHING_FITS)
        log.log(
            logging.INFO if share >= _USUAL_SEGMENTED_SHARE else logging.WARNING,
            "train: %d long recordings are cut into %d segments, which hold %.1f%% of their text. "
            "They are listed in %s.",
            len(long),
            len(segments),
            100 * share,
            folder,
        )
        return sorted([*short, *segments], key=lambda cut: cut.id)

    def _locate(self, long: list[MonoCut], short: list[MonoCut], contents: Contents) -> list[Any]:
        """Find where each long cut's transcript lies, and return that as :func:`_as_rows` does."""
        task = Task("train-segments", "Cutting the long training recordings into utterances")
        if self.initial is not None:
            model = self.initial.first_stream()
            segmenter = Segmenter.of(long, contents.lexicon, contents.spelling, model.hmm.inventory)
            speech = Speech.transcribed(long)
            return self.cache.run(task, _locate_by_model, segmenter, speech, model).value
        segmenter = Segmenter.of([*long, *short], contents.lexicon, contents.spelling, None)
        with collecting_findings():  # The corpus reports its low rates later.
            sample_rate = choose_rate(self.config.corpus, contents.splits)
        return self.cache.run(
            task,
            _locate_from_flat_start,
            segmenter,
            Speech.transcribed(long),
            Speech.transcribed(short),
            sample_rate,
            self.engine,
            self.device,
        ).value


def _locate_from_flat_start(
    segmenter: Segmenter,
    long: Speech,
    short: Speech,
    sample_rate: int,
    engine: Engine,
    device: torch.device,
) -> list[Any]:
    return _as_rows(segmenter.from_flat_start(long, short, sample_rate, engine, device))


def _locate_by_model(segmenter: Segmenter, long: Speech, model: AcousticModel) -> list[Any]:
    with evaluating(model):
        return _as_rows(segmenter.by_model(long, model))


def _as_rows(recordings: list[TranscriptAlignment]) -> list[Any]:
    """Return each recording's aligned and unaligned spans, as storable ``[text, start, end]``."""

    def rows(spans: Iterable[Any]) -> list[Any]:
        return [[span.text, span.start, span.end] for span in spans]

    return [[rows(located.segments), rows(located.misfits)] for located in recordings]


def _count_letters(cuts: list[MonoCut]) -> int:
    return sum(map(len, words_in(cuts)))
