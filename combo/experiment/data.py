"""The features of each split, extracted when a front end first needs them."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import cycle
from typing import Any

import torch
from lhotse import MonoCut
from lhotse.cut import Cut
from lhotse.utils import fastcopy

from combo.audio.samples import (
    audio_fingerprints,
    in_pieces,
    is_long,
    piece,
    speaker_of,
    with_speeds,
)
from combo.common import distributed
from combo.common.device import evaluating
from combo.common.errors import gathering, report, require
from combo.common.files import write_text
from combo.common.outputs import Outputs
from combo.common.storage import fingerprint
from combo.config.corpus import CorpusConfig
from combo.config.decoding import SearchConfig
from combo.config.training import ExperimentConfig
from combo.corpus.kaldi import write_split
from combo.corpus.loading import Contents, Corpus
from combo.corpus.splits import choose_rate
from combo.corpus.transcripts import text_of, words_in
from combo.experiment.cache import Cache, Writer
from combo.experiment.keys import stand_in
from combo.features.dataset import Archive, Dataset
from combo.features.extraction import build_dataset, precomputed
from combo.features.front_end import FrontEnd
from combo.features.speakers import (
    cluster_speakers,
    folder_speakers,
    loose_cuts,
    mixed_folders,
    with_speaker_clusters,
    without_speakers,
)
from combo.graphs.vocabulary import Vocabulary
from combo.language.lexicon import is_spelt
from combo.language.ngram import NgramModel
from combo.language.subwords import Granularity, estimate_unit_ngram, is_unspaced, learn_subwords
from combo.long_audio.alignment import Located
from combo.long_audio.segmenter import NOTHING_FITS, Segmenter
from combo.outputs.annotations import report_unaligned
from combo.scoring.hypotheses import Word
from combo.search.engine import Engine
from combo.system.model import AcousticModel
from combo.system.system import single_systems

log = logging.getLogger(__name__)

# --- Cuts as the input of a stage: known by their sound, and not by where their files lie.


class Speech(list[Any]):
    def __init__(self, cuts: Iterable[Cut], content: Any) -> None:
        super().__init__(cuts)
        self.key = fingerprint([(cut.id, speaker_of(cut)) for cut in self], content)

    @staticmethod
    def transcribed(cuts: Sequence[Cut]) -> "Speech":
        texts = [(text_of(cut), getattr(cut, "phrase_ends", [])) for cut in cuts]
        return Speech(cuts, (audio_fingerprints(cuts), texts))

    @staticmethod
    def untranscribed(cuts: Sequence[Cut]) -> "Speech":
        """Without their texts, which then can neither reach a stage nor make it run again."""
        bare = (cut.map_supervisions(lambda said: fastcopy(said, text=None)) for cut in cuts)
        return Speech(bare, audio_fingerprints(cuts))


@stand_in.register
def _by_key(speech: Speech, _: bool) -> list[Any]:
    return [speech.key]


# --- The features of each split, extracted when a front end first needs them.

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
        voices = self._grouping(split, "voices", cluster_speakers, speech, rate, seconds, least)
        groups = len(set(voices.values()))
        log.info("%s: %d utterances are in %d groups by voice.", split, len(voices), groups)
        return Speech(with_speaker_clusters(speech, voices), speech.key)

    def _grouping(self, split: str, kind: str, function: Callable[..., Any], *inputs: Any) -> Any:
        stage = self._stages.run(f"{split}-{kind}", function, *inputs)
        self._groupings[split].append(stage.key)
        return stage.value

    def _transcripts(self, split: str) -> dict[str, list[str]]:
        return {
            cut.id: " ".join(part.text or "" for part in cut.supervisions).split()
            for cut in self._pieces(split)
        }


# --- The stage that cuts long training recordings into utterances, and what it tells the user.

_LEAST_SHARE = 0.1  # of the text. What fits of a wrong transcript does so by chance.
_USUAL_SHARE = 0.8

Spans = list[list[Word]]  # texts with their times, for each cut


@dataclass(frozen=True)
class Segmentation:
    config: ExperimentConfig
    outputs: Outputs
    cache: Cache
    engine: Engine
    device: torch.device
    initial: AcousticModel | None  # which cuts, in place of models that are trained for it

    def __call__(self, contents: Contents) -> list[MonoCut]:
        """The training cuts, with segments in place of the long ones."""
        train = list(contents.splits["train"])
        long = [cut for cut in train if is_long(cut, untimed=True)]
        short = [cut for cut in train if not is_long(cut, untimed=True)]
        passages, misfits = self._spans(long, short, contents)
        segments = [
            piece(cut, start, end, text, name=f"{cut.id}-{round(100 * start):07d}")
            for cut, own in zip(long, passages, strict=True)
            for text, start, end, _ in own
        ]
        folder = self.outputs.folder / "segments"
        if distributed.is_leader():
            listed = report_unaligned(folder / "unaligned.txt", zip(long, misfits, strict=True))
            with self.outputs.staging(["segments/train/audio/*"]) as staged:
                write_text(staged / "segments/unaligned.txt", listed)
                write_split(staged / "segments/train", [*short, *segments], folder / "train")
        share = _letters(segments) / max(_letters(long), 1)
        require(share >= _LEAST_SHARE or _letters(short) > _letters(long), NOTHING_FITS)
        log.log(
            logging.INFO if share >= _USUAL_SHARE else logging.WARNING,
            "train: %d long recordings are cut into %d segments, which hold %.1f%% of their text. "
            "They are listed in %s.",
            len(long),
            len(segments),
            100 * share,
            folder,
        )
        return sorted([*short, *segments], key=lambda cut: cut.id)

    def _spans(
        self, long: list[MonoCut], short: list[MonoCut], contents: Contents
    ) -> tuple[Spans, Spans]:
        """The passages that fit, and the stretches that do not."""
        model = None if self.initial is None else self.initial.first_stream()
        cuts = [*long, *short] if model is None else long
        inventory = None if model is None else model.hmm.inventory
        segmenter = Segmenter.of(cuts, contents.lexicon, contents.spelling, inventory)
        with gathering():  # the corpus reports its low rates later
            rate = choose_rate(self.config.corpus, contents.splits)

        if model is None:
            stored = self.cache.run(
                "train-segments",
                _locate_from_nothing,
                segmenter,
                Speech.transcribed(long),
                Speech.transcribed(short),
                rate,
                self.engine,
                self.device,
            ).value
        else:
            stored = self.cache.run(
                "train-segments", _locate_by_model, segmenter, Speech.transcribed(long), model
            ).value
        passages = [[Word(*row) for row in own] for own, _ in stored]
        return passages, [[Word(*row) for row in own] for _, own in stored]


def _locate_from_nothing(
    segmenter: Segmenter,
    long: Speech,
    short: Speech,
    rate: int,
    engine: Engine,
    device: torch.device,
) -> list[Any]:
    return _rows(segmenter.from_nothing(long, short, rate, engine, device))


def _locate_by_model(segmenter: Segmenter, long: Speech, model: AcousticModel) -> list[Any]:
    with evaluating(model):
        return _rows(segmenter.by_model(long, model))


def _rows(located: list[Located]) -> list[Any]:
    """Each recording's passages and misfits, in a form that can be stored."""
    return [
        [
            [[each.text, each.start, each.end] for each in kind]
            for kind in (own.passages, own.misfits)
        ]
        for own in located
    ]


def _letters(cuts: list[MonoCut]) -> int:
    return sum(map(len, words_in(cuts)))


# --- The units that a run may recognise: whole words, or inventories of subwords.

_LETTERS = Granularity(0)
_GRANULARITIES = (Granularity(500, 2), Granularity(500, 8), Granularity(250))
_WORDS_PER_PIECE = 8  # at least. With more pieces, the few words of a small text would stay whole


@dataclass(frozen=True)
class Units:
    """What a decoding graph is made of."""

    name: str
    vocabulary: Vocabulary
    model: NgramModel
    extra_orders: int = 0  # of the n-gram, beyond those of one over words


class UnitChoices:
    """All share the numbers of whole words and of single letters, so training suits every one."""

    def __init__(self, corpus: Corpus, config: CorpusConfig, inventory: list[str]) -> None:
        self._corpus, self._config, self._inventory = corpus, config, inventory
        vocabulary = Vocabulary.build(corpus.lexicon, inventory, corpus.spelling)
        self._words = Units("whole words", vocabulary, corpus.language_model)
        self.are_open = self._are_open()
        self.are_unspaced = self.are_open and is_unspaced(corpus.sentences or [])
        if self.are_unspaced:
            log.info("The text has no spaces between its words, so pauses may fall anywhere in it.")

    def of_training(self) -> Units:
        """Those in which transcripts are aligned."""
        return self._subwords(_LETTERS) if self.are_unspaced else self._words

    def candidates(self) -> Iterator[Units]:
        """For dev to choose from. The coarsest are first, to win a tie."""
        if not self.are_open or self._config.units == "auto":
            yield self._subwords(Granularity(0, 1)) if self.are_unspaced else self._words
        if self.are_open:
            most = len(self._corpus.lexicon) // _WORDS_PER_PIECE
            for granularity in _GRANULARITIES:
                yield self._subwords(replace(granularity, pieces=min(granularity.pieces, most)))

    def _are_open(self) -> bool:
        corpus, units = self._corpus, self._config.units
        if units == "words" or (units == "auto" and corpus.has_lexicon):
            return False
        if units == "auto" and corpus.sentences is None:
            log.info("Recognising whole words, since the corpus has a language model of them.")
            return False
        has_letters = is_spelt(corpus.lexicon, corpus.spelling)
        require(
            has_letters or units == "auto",
            "corpus.units=subwords spells words by their letters, and this lexicon has other "
            "phones. Leave the lexicon out, or add words to it with combo graph.",
        )
        require(
            corpus.sentences is not None,
            "corpus.units=subwords needs a language model over pieces, and an ARPA file has words. "
            "Give its text as corpus.text, in its place.",
        )
        return has_letters

    def _subwords(self, granularity: Granularity) -> Units:
        corpus, sentences = self._corpus, self._corpus.sentences or []
        subwords = learn_subwords(
            sentences, corpus.lexicon, granularity, corpus.spelling, self.are_unspaced
        )
        order = self._config.lm_order + granularity.extra_orders
        return Units(
            str(granularity),
            self._words.vocabulary.with_subwords(subwords, self._inventory),
            estimate_unit_ngram(sentences, corpus.lexicon, subwords, order),
            granularity.extra_orders,
        )
