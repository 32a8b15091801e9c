"""What dev or test shares with training: its very audio, its sentences, or its speakers.

Each makes an error rate look better than it would be on new speech. :func:`overlap_of` counts all
three, for the report and for choosing what to hold out.

:func:`find_copies` finds the shared audio, under any name and in any format. A copy is either the
same span of a file with the same bytes, or an utterance of about the same length whose middle has
the same waveform. The second finds what was converted, or cut out anew.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lhotse import MonoCut
from numpy.lib.stride_tricks import sliding_window_view

from combo.audio.resampling import resample
from combo.audio.samples import is_steady, plain_source, read_audio, speaker_of
from combo.common.errors import InputError
from combo.common.files import hash_file
from combo.common.parallel import parallel_map
from combo.corpus.transcripts import text_of
from combo.language.spelling import Spelling, is_marker
from combo.language.words import Speller

USUAL_REPEATS = 0.1  # the share of words that ordinary speech may have in sentences that recur
_FEW_PHRASES_WORDS = 100  # at most, in all the distinct phrases of a task such as digits

# These govern the search for copies.
_RATE = 4000  # in Hz, at which waveforms are compared
_STEP = 40  # samples, over which one level of loudness is measured
_EXCERPT_SECONDS = 2.0  # that are compared, from the middle of each cut
_LARGEST_SHIFT = 0.25  # seconds, by which the middles of two copies may differ
_SAME_SECONDS = 0.001  # by which the lengths of copies with different transcripts may differ
_SHARED_SPAN = 0.8  # of the shorter of two spans of one file
# The correlations of a copy. Two readings of one sentence by one speaker stay far below the first.
# Audio with another transcript counts only if it is as good as identical.
_LIKE_WAVEFORMS, _SAME_WAVEFORMS, _LIKE_LEVELS = 0.8, 0.9999, 0.8
_MOST_MISSES = 2  # of the candidates whose levels are most alike, before the rest are passed over


class SentenceKeys:
    """Keys for texts, which are the same however a text is spaced, capitalised or punctuated."""

    def __init__(self, spelling: Spelling) -> None:
        self._speller = Speller((), spelling)

    def words(self, text: str) -> list[str]:
        """Return the words that are spoken."""
        return [word for word in self._speller.words(text) if not is_marker(word)]

    def key(self, text: str) -> str:
        """Return a text's key: the letters and digits of its spoken words, in one case."""
        folded = "".join(self.words(text)).casefold()
        return "".join(char for char in folded if unicodedata.category(char)[0] in "LMN")

    def of(self, cuts: Iterable[MonoCut]) -> dict[str, str]:
        """Return the key of each cut by its id. One with no words is like no other."""
        return {cut.id: self.key(text_of(cut)) or f" {cut.id}" for cut in cuts}

    def few_phrases(self, cuts: Sequence[MonoCut]) -> int | None:
        """Return the number of phrases, if the same few are said over and over."""
        texts = {self.key(text_of(cut)): text_of(cut) for cut in cuts}
        if 2 * len(texts) > len(cuts):
            return None
        words = sum(len(self.words(text)) for text in texts.values())
        return len(texts) if words <= _FEW_PHRASES_WORDS else None


@dataclass(frozen=True)
class Overlap:
    """How many of a split's utterances share something with training."""

    utterances: int
    audio: int  # whose audio is trained on
    audio_left_out: int  # whose audio was in the training split, and has been taken out of it
    sentences: int  # whose sentence is in training, or in the text of the language model
    speakers: int | None  # whose speaker is in training; None if no file names any
    words: int
    words_of_sentences: int  # in the sentences that are shared


def overlap_of(
    cuts: Sequence[MonoCut],
    train: Sequence[MonoCut],
    texts: Iterable[Sequence[str]],
    copies: Mapping[str, Sequence[str]],
    sentences: SentenceKeys,
) -> Overlap:
    """Count what ``cuts`` share with ``train`` and with the language model's other ``texts``.

    Args:
        copies: For the ids of some of ``cuts``, those of training cuts that had the same audio.
    """
    known = {*sentences.of(train).values(), *(sentences.key(" ".join(text)) for text in texts)}
    keys, trained = sentences.of(cuts), {cut.id for cut in train}
    lengths = {cut.id: len(sentences.words(text_of(cut))) for cut in cuts}
    repeated = [cut.id for cut in cuts if lengths[cut.id] and keys[cut.id] in known]
    speakers = {speaker_of(cut) for cut in train if speaker_of(cut) != cut.id}
    is_named = speakers and any(speaker_of(cut) != cut.id for cut in cuts)
    trained_copies = sum(not trained.isdisjoint(originals) for originals in copies.values())
    return Overlap(
        utterances=len(cuts),
        audio=trained_copies,
        audio_left_out=len(copies) - trained_copies,
        sentences=len(repeated),
        speakers=sum(speaker_of(cut) in speakers for cut in cuts) if is_named else None,
        words=sum(lengths.values()),
        words_of_sentences=sum(lengths[name] for name in repeated),
    )


def seconds_by(cuts: Iterable[MonoCut], groups: Mapping[str, str]) -> dict[str, float]:
    """Return the seconds of speech in each group. ``groups`` is by the ids of the cuts."""
    seconds: dict[str, float] = defaultdict(float)
    for cut in cuts:
        seconds[groups[cut.id]] += cut.duration
    return dict(seconds)


class Copy(NamedTuple):
    """The id of a training cut that has another's audio, and whether the samples are the same."""

    original: str
    is_exact: bool


def find_copies(
    cuts: Sequence[MonoCut], train: Sequence[MonoCut], sentences: SentenceKeys
) -> dict[str, list[Copy]]:
    """Return, by the id of each of ``cuts`` that has any, the training cuts with its audio.

    Silence and steady tones are alike everywhere, and do not count.
    """
    copies: dict[str, dict[str, Copy]] = defaultdict(dict)
    for name, copy in [*_with_same_waveforms(cuts, train, sentences), *_in_same_files(cuts, train)]:
        copies[name][copy.original] = copy
    spoken = [cut.id for cut in cuts if cut.id in copies and not is_steady(cut)]
    return {name: sorted(copies[name].values()) for name in spoken}


def _in_same_files(cuts: Sequence[MonoCut], train: Sequence[MonoCut]) -> Iterator[tuple[str, Copy]]:
    """Yield the id and the copy, for each cut that overlaps a training cut in an equal file.

    Only files whose size occurs on both sides are hashed.
    """
    size_of, hash_of = cache(lambda path: path.stat().st_size), cache(hash_file)

    def sizes_of(split: Sequence[MonoCut]) -> set[int]:
        return {size_of(path) for path in map(_file_of, split) if path}

    common = sizes_of(cuts) & sizes_of(train)

    def content(cut: MonoCut) -> tuple[str, int] | None:
        path = _file_of(cut)
        return (hash_of(path), cut.channel) if path and size_of(path) in common else None

    by_content: dict[object, list[MonoCut]] = defaultdict(list)
    for original in train:
        if key := content(original):
            by_content[key].append(original)
    for cut in cuts:
        for original in by_content.get(content(cut), []):
            shared = min(cut.end, original.end) - max(cut.start, original.start)
            # Two people who talk at once in one recording are no copy of each other.
            is_dialogue = _file_of(cut) == _file_of(original) and _has_two_speakers(cut, original)
            if shared >= _SHARED_SPAN * min(cut.duration, original.duration) and not is_dialogue:
                yield cut.id, Copy(original.id, is_exact=True)


def _file_of(cut: MonoCut) -> Path | None:
    source = plain_source(cut)
    return Path(str(source.source)) if source and source.type == "file" else None


def _has_two_speakers(*cuts: MonoCut) -> bool:
    return len({speaker_of(cut) for cut in cuts if speaker_of(cut) != cut.id}) > 1


def _with_same_waveforms(
    cuts: Sequence[MonoCut], train: Sequence[MonoCut], sentences: SentenceKeys
) -> Iterator[tuple[str, Copy]]:
    """Yield the id and the copy, for each cut whose middle sounds as a training cut's does.

    Candidates are chosen by their length, and ranked by their loudness over time, so that few
    waveforms need comparing.
    """
    keys = sentences.of(train)
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys.values()))}
    train_sentences = np.array([numbers[keys[original.id]] for original in train])
    durations = np.array([original.duration for original in train])
    sentence_of = {name: numbers.get(key, -1) for name, key in sentences.of(cuts).items()}

    def candidates_of(cut: MonoCut) -> np.ndarray:
        allowed = np.where(
            train_sentences == sentence_of[cut.id], 2 * _LARGEST_SHIFT, _SAME_SECONDS
        )
        return np.flatnonzero(abs(durations - cut.duration) <= allowed)

    wanted = np.zeros(len(train), bool)
    for cut in cuts:
        wanted[candidates_of(cut)] = True
    chosen, rows = list(compress(train, wanted)), np.cumsum(wanted) - 1
    levels = np.array(list(parallel_map(lambda cut: _levels(_middle(cut)), chosen, "Copies")))

    def copies_of(cut: MonoCut) -> list[Copy]:
        if not len(candidates := candidates_of(cut)):
            return []
        samples, matches, misses = _middle(cut), [], 0
        by_levels = _best_correlations(levels[rows[candidates]], _levels(samples))
        for index in np.argsort(-by_levels):
            if by_levels[index] < _LIKE_LEVELS or misses == _MOST_MISSES:
                break
            candidate = candidates[index]
            likeness = _likeness(samples, _middle(train[candidate]))
            has_same_text = train_sentences[candidate] == sentence_of[cut.id]
            if likeness >= (_LIKE_WAVEFORMS if has_same_text else _SAME_WAVEFORMS):
                matches.append(Copy(train[candidate].id, likeness >= _SAME_WAVEFORMS))
            else:
                misses += 1
        return matches

    for cut, copies in zip(cuts, parallel_map(copies_of, cuts, "Copies"), strict=True):
        yield from ((cut.id, copy) for copy in copies)


def _middle(cut: MonoCut) -> np.ndarray:
    """Return a fixed number of samples around the middle of a cut, with zeros beyond its ends."""
    excerpt = np.zeros(round(_EXCERPT_SECONDS * _RATE), np.float32)
    if cut.duration > _EXCERPT_SECONDS:
        offset = (cut.duration - _EXCERPT_SECONDS) / 2
        cut = cut.truncate(offset=offset, duration=_EXCERPT_SECONDS)
    try:
        samples = read_audio(cut, cut.sampling_rate)
    except InputError:  # which is reported wherever the audio is needed
        return excerpt
    samples = resample(samples, cut.sampling_rate, _RATE, zero_crossings=6)[: len(excerpt)]
    first = (len(excerpt) - len(samples)) // 2
    excerpt[first : first + len(samples)] = samples
    return excerpt


def _levels(samples: np.ndarray) -> np.ndarray:
    """Return how the loudness rises and falls, as a vector of unit length."""
    levels = np.linalg.norm(samples.reshape(-1, _STEP), axis=1)
    levels -= levels.mean()
    return levels / (np.linalg.norm(levels) + 1e-20)


def _best_correlations(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the correlation of each row with ``levels``, at the shift that suits it best."""
    shifted = sliding_window_view(
        np.pad(levels, round(_LARGEST_SHIFT * _RATE / _STEP)), len(levels)
    )
    return (rows @ np.ascontiguousarray(shifted.T)).max(1)


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """Return the correlation of two waveforms at their best shift, in quarters of a sample."""
    size = 2 * len(first)
    products = np.fft.rfft(first, size) * np.fft.rfft(second, size).conj()
    peak = 4 * abs(np.fft.irfft(products, 4 * size)).max()
    return float(peak / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))
