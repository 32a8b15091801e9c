"""Untranscribed speech in a run: its pieces, their model-made labels, and training on those.

:class:`UntranscribedSpeech` cuts the recordings, and writes their drafts. :func:`learn_from`
turns labels into a view of the experiment, whose trainer, lexicon and language model have them.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from lhotse import CutSet, MonoCut

from combo.audio.pieces import piece_of
from combo.common import distributed
from combo.common.errors import ComboError, require
from combo.config.corpus import CorpusConfig
from combo.config.phrases import PhraseConfig
from combo.corpus.loading import Corpus
from combo.corpus.untranscribed import Stretch, find_stretches, read_untranscribed
from combo.experiment.cache import Task
from combo.experiment.data import Label, Speech
from combo.experiment.experiment import Experiment
from combo.experiment.results import DRAFTS
from combo.experiment.scoreboard import Hypotheses
from combo.features.dataset import Doubt
from combo.graphs.vocabulary import Vocabulary
from combo.language.g2p import Pronouncer
from combo.language.ngram_estimation import estimate_ngram, interpolate, text_weight
from combo.language.words import Speller
from combo.outputs.drafts import write_elan_drafts
from combo.scoring.hypotheses import Hypothesis, Word, shift_words
from combo.scoring.phrases import split_into_phrases
from combo.system.recogniser import Recogniser
from combo.system.transcribed import with_transcript

log = logging.getLogger(__name__)

_PART_HOURS = 1.5  # A kill loses the labels of one part at most, and only its lattices are held.
_MIN_WEIGHT = 0.01  # Every aligned frame keeps some weight, so that no state is left with none.

Labelled = Mapping[str, Hypotheses]  # By part.


class UntranscribedSpeech:
    """The pieces of ``corpus.untranscribed`` that may be trained on, as splits of an experiment.

    Attributes:
        recordings: How many recordings could be read.
        parts: The pieces in runs of equal length, by the names of their splits.
        left_out: The hours of the pieces that hold audio of the corpus, by its splits.

    Raises:
        ComboError: The folder has no speech but the corpus's own.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        recordings = read_untranscribed(experiment.config.corpus)
        self.recordings = len({cut.recording_id for cut in recordings})
        self.left_out: dict[str, float] = defaultdict(float)
        pieces = []
        for recording, stretches in zip(recordings, self._stretches(recordings), strict=True):
            for start, end, copy_of in stretches:
                if copy_of is None:
                    name = f"untranscribed/{recording.id}-{round(100 * start):07d}"
                    pieces.append(piece_of(recording, start, end, name=name))
                else:
                    self.left_out[copy_of] += (end - start) / 3600
        for split, hours in self.left_out.items():
            log.info(
                "untranscribed: %.1f minutes have audio of %s, and are left out.", 60 * hours, split
            )
        require(
            pieces,
            f"corpus.untranscribed={experiment.config.corpus.untranscribed} holds no speech that "
            "is not in train, dev or test. Give a folder of other recordings.",
        )
        log.info(
            "untranscribed: %.2f hours of speech, in %d pieces.", hours_of(pieces), len(pieces)
        )
        self.parts = _in_parts(pieces)
        for part, of_part in self.parts.items():
            experiment.features.add_split(part, of_part)

    def pieces(self, parts: Collection[str]) -> list[MonoCut]:
        """Return the pieces of these parts, in order."""
        return [piece for part in self.parts if part in parts for piece in self.parts[part]]

    def write_drafts(self, labelled: Labelled, vocabulary: Vocabulary) -> None:
        """Write the labels as an ELAN file for each recording. One that was changed stays."""
        if not distributed.is_leader():
            return
        outputs = self._experiment.outputs
        with outputs.staging([f"{DRAFTS}/*"]) as staged:
            folder, home = staged / DRAFTS, outputs.folder / DRAFTS
            folder.mkdir()
            write_elan_drafts(folder, self.pieces(labelled), joined(labelled), vocabulary, home)
            for draft in list(folder.iterdir()):
                try:
                    outputs.reserve(f"{DRAFTS}/{draft.name}")
                except ComboError:  # A person has begun to correct it.
                    log.info("%s has been changed, and stays as it is.", home / draft.name)
                    draft.unlink()

    def _stretches(self, recordings: Sequence[MonoCut]) -> list[list[Stretch]]:
        corpus = self._experiment.corpus
        splits = {"test": corpus.test, "dev": corpus.dev, "train": corpus.train}
        return self._experiment.compute(
            Task("untranscribed-stretches", "Cutting the untranscribed recordings"),
            find_stretches,
            Speech.untranscribed(recordings),
            {split: Speech.untranscribed(list(cuts)) for split, cuts in splits.items()},
        )


def teacher_hypotheses(experiment: Experiment, teacher: Recogniser, split: str) -> Hypotheses:
    """Return the words that a checkpoint finds in each piece of a split, by id."""
    task = Task(f"teacher-{split}-words", f"Decoding {split} with the teacher")
    rows = experiment.compute(task, _word_rows, teacher, experiment.features.speech(split))
    return {name: Hypothesis(tuple(Word(*row) for row in rows[name])) for name in rows}


def learn_from(
    experiment: Experiment, speech: UntranscribedSpeech, labelled: Labelled, name: str
) -> Experiment:
    """Return the view ``name`` of a run, which has these labels beside its transcripts.

    Their new words join the lexicon if it can spell them. A piece with no words is not trained on.
    """
    corpus, config = experiment.corpus, experiment.config.corpus
    hypotheses = joined(labelled)
    pronouncer, speller = Pronouncer(corpus.lexicon, corpus.spelling), Speller((), corpus.spelling)
    heard = (word for hypothesis in hypotheses.values() for word in speller.words(hypothesis.text))
    pronouncer.add(heard, config.guess_pronunciations)
    speller = Speller(pronouncer.lexicon, corpus.spelling)

    labels: dict[str, dict[str, Label]] = {part: {} for part in speech.parts if part in labelled}
    cuts = []
    for part in labels:
        for piece in speech.parts[part]:
            hypothesis = hypotheses[piece.id]
            if words := speller.words(hypothesis.text):
                labels[part][piece.id] = Label(words, _doubts(hypothesis, piece.duration))
                cuts.append(with_transcript(piece, words))
    sentences = [speller.words(text) for text in _phrase_texts(cuts, hypotheses)]
    larger = replace(
        corpus, train=CutSet.from_cuts([*corpus.train, *cuts]), lexicon=pronouncer.lexicon
    )
    return experiment.with_labels(name, _with_text(larger, sentences, config), labels)


def joined(labelled: Labelled) -> Hypotheses:
    """Return the hypotheses of all the parts together, by id."""
    return {name: words for of_part in labelled.values() for name, words in of_part.items()}


def hours_of(pieces: Sequence[MonoCut]) -> float:
    """Return the length of some pieces, in hours."""
    return sum(piece.duration for piece in pieces) / 3600


def _in_parts(pieces: Sequence[MonoCut]) -> dict[str, list[MonoCut]]:
    """Divide the pieces into an even number of runs of about equal length, if there are enough."""
    durations = np.array([piece.duration for piece in pieces])
    count = 2 * math.ceil(hours_of(pieces) / _PART_HOURS / 2)
    middles = (durations.cumsum() - durations / 2) / durations.sum()
    runs = groupby(range(len(pieces)), lambda index: int(count * middles[index]))
    return {
        f"untranscribed_{number}": [pieces[index] for index in indices]
        for number, (_, indices) in enumerate(runs, 1)
    }


def _word_rows(recogniser: Recogniser, speech: Speech) -> dict[str, Any]:
    """Return each cut's words as storable rows of the fields of ``Word``."""
    hypotheses = recogniser.transcribe_cuts(speech, find_speech=False)
    return {name: hypothesis.words for name, hypothesis in hypotheses.items()}


def _doubts(hypothesis: Hypothesis, seconds: float) -> tuple[Doubt, ...]:
    """Return the weights of a piece's frames: a word's confidence, and next to none between words.

    What lies between them may be speech that was missed. If the model of silence learnt from that,
    each round would miss more.
    """
    doubts = [Doubt(0.0, 1.0, _MIN_WEIGHT)]
    for _, start, end, confidence in hypothesis.words:
        weight = 1.0 if confidence is None else max(confidence, _MIN_WEIGHT)
        doubts.append(Doubt(start / seconds, end / seconds, weight))
    return tuple(doubts)


def _phrase_texts(pieces: Sequence[MonoCut], hypotheses: Hypotheses) -> Iterator[str]:
    """Yield the labels as phrases, which may run on from one piece of a recording to the next."""
    for _, run in groupby(pieces, lambda piece: (piece.recording_id, piece.channel)):
        words = [
            word for piece in run for word in shift_words(hypotheses[piece.id].words, piece.start)
        ]
        yield from (phrase.text for phrase in split_into_phrases(words, PhraseConfig()))


def _with_text(corpus: Corpus, sentences: Sequence[Sequence[str]], config: CorpusConfig) -> Corpus:
    """Return the corpus with more text in its LM, as ``corpus.text`` would give it."""
    if corpus.sentences is None:  # Its LM is from an ARPA file.
        of_labels = estimate_ngram(sentences, corpus.lexicon, config.lm_order)
        mixed = interpolate(corpus.language_model, of_labels, text_weight(sentences))
        return replace(corpus, language_model=mixed)
    text = [*corpus.sentences, *sentences]
    model = estimate_ngram(text, corpus.lexicon, config.lm_order)
    return replace(corpus, language_model=model, sentences=text)
