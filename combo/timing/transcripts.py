"""The times of the words and phones of transcripts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from combo.common.modes import evaluating
from combo.common.parallel import shared_map
from combo.common.ragged import pack
from combo.corpus.lexicon import with_spelt_words
from combo.corpus.orthography.transcripts import text_of, words_in
from combo.corpus.pieces import is_long, piece
from combo.features.extraction import precomputed, temporary_dataset
from combo.graphs.vocabulary import BEGINS_WORD, POSITIONS, SILENCE, Vocabulary
from combo.scoring.hypotheses import Word
from combo.search.config import Pruning
from combo.system.aligner import Aligner
from combo.system.alignment import by_utterance
from combo.system.fit import phone_scores
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.timing.passages import Cutting, Located, Passage, find_passages, tokens_of
from combo.timing.tracks import Track, Tracks

if TYPE_CHECKING:
    from lhotse import MonoCut

# Wider than in training, where an utterance that fails is only one of many.
_PRUNING = Pruning(20.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=100.0)
_CUTTING = Cutting(longest=20.0)
_RUN_SECONDS = 60.0  # of short cuts, which are scored together


@dataclass
class Timing:
    """In seconds from the start of the utterance. Pauses are left out."""

    words: list[Word] = field(default_factory=list)
    phones: list[Word] = field(default_factory=list)
    unaligned: list[Word] = field(default_factory=list)  # stretches that do not fit; text, if any


def time_transcripts(system: System, cuts: Iterable["MonoCut"]) -> dict[str, Timing]:
    """Align cuts whose transcripts are spelt as in the system's lexicon.

    A coarse search finds the passages that fit, and each of those is then aligned exactly.
    """
    cuts, model = list(cuts), system.model.ml_model()
    vocabulary = _vocabulary(system, words_in(cuts))
    aligner = Aligner(model, vocabulary, system.engine(), _PRUNING)
    with evaluating(system):
        located = _locate(model.first_stream(), vocabulary, cuts)
        pieces = {
            cut.id: [piece(cut, each.start, each.end, each.text) for each in found.passages]
            for cut, found in zip(cuts, located, strict=True)
        }
        paths = _paths(aligner, system, [each for own in pieces.values() for each in own])
    return {
        cut.id: _timing(model, found, [paths[each.id] for each in pieces[cut.id]])
        for cut, found in zip(cuts, located, strict=True)
    }


def _vocabulary(system: System, spoken: Iterable[str]) -> Vocabulary:
    """The system's whole words, and those of ``spoken`` that its letters can spell."""
    own, inventory = system.vocabulary, system.model.hmm.inventory
    if own.pauses_inside_words:
        return own
    lexicon = with_spelt_words(own.lexicon(inventory), spoken, own.spelling)
    return Vocabulary.build(lexicon, inventory, own.spelling)


def _locate(
    model: AcousticModel, vocabulary: Vocabulary, cuts: Sequence["MonoCut"]
) -> list[Located]:
    tracks, scores = Tracks.of(cuts, model.front_end), phone_scores(model)

    def locate(cut: "MonoCut", track: Track) -> Located:
        words = text_of(cut).split()
        tokens = tokens_of(words, vocabulary.spelling, vocabulary.pauses_inside_words)
        found = find_passages(track, tokens, vocabulary, _CUTTING)
        if tokens and not found.misfits and not is_long(cut, untimed=True):
            return Located([Passage(tokens, 0.0, cut.duration)], [])
        return found

    def locate_all(run: Sequence["MonoCut"]) -> list[Located]:
        return list(map(locate, run, tracks.read_several(run, scores)))

    runs = pack(cuts, lambda cut: cut.duration, _RUN_SECONDS)
    return [located for run in shared_map(locate_all, runs, "Locating") for located in run]


def _paths(
    aligner: Aligner, system: System, pieces: Sequence["MonoCut"]
) -> Mapping[str, np.ndarray]:
    """The transition at each frame of each piece, or none if it does not align."""
    if not pieces:
        return {}
    front_end = aligner.model.front_end
    data = precomputed(temporary_dataset(pieces, front_end), front_end)
    data = aligner.adapted(data, system.config)
    return {key: each.transitions for key, each in by_utterance(aligner.align(data), data).items()}


def _timing(model: AcousticModel, located: Located, paths: Sequence[np.ndarray]) -> Timing:
    timing, misfits = Timing(), list(located.misfits)
    words: dict[int, Word] = {}  # by place. A phrase without spaces may span several passages.
    for passage, path in zip(located.passages, paths, strict=True):
        if not len(path):
            misfits.append(passage)
            continue
        spoken = _phones_by_word(model, path, passage.start)
        for (text, place), phones in zip(passage.words, spoken, strict=True):
            begun = words.get(place, Word("", phones[0].start, 0.0))
            words[place] = Word(begun.text + text, begun.start, phones[-1].end)
            timing.phones += phones
    timing.words = list(words.values())
    misfits.sort(key=lambda misfit: misfit.start)
    timing.unaligned = [Word(each.text, each.start, each.end) for each in misfits]
    return timing


def _phones_by_word(model: AcousticModel, path: np.ndarray, offset: float) -> list[list[Word]]:
    hmm, shift = model.hmm, model.front_end.frame_shift
    words: list[list[Word]] = []
    for first, end in pairwise([*np.flatnonzero(hmm.begins_phone[path]).tolist(), len(path)]):
        if (phone := hmm.transitions.phone[path[first]]) != SILENCE:
            if phone & BEGINS_WORD:
                words.append([])
            name = hmm.inventory[phone // POSITIONS]
            words[-1].append(Word(name, offset + shift * first, offset + shift * end))
    return words
