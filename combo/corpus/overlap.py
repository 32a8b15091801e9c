"""What dev or test shares with training: its very audio, its sentences, or its speakers."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from lhotse import MonoCut

from combo.corpus.audio import speaker_of
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.transcripts import text_of
from combo.corpus.orthography.words import Speller

USUAL_REPEATS = 0.1  # the share of words that ordinary speech may have in sentences that recur
_FEW_PHRASES_WORDS = 100  # at most, in all the distinct phrases of a task such as digits


class Sentences:
    """Gives each text a key, which is the same however it is spaced, capitalised or punctuated."""

    def __init__(self, spelling: Spelling) -> None:
        self._speller = Speller((), spelling)

    def words(self, text: str) -> list[str]:
        """Return the words that are spoken."""
        return [word for word in self._speller.words(text) if not is_marker(word)]

    def key(self, text: str) -> str:
        folded = "".join(self.words(text)).casefold()
        return "".join(c for c in folded if unicodedata.category(c)[0] in "LMN")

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
    sentences: Sentences,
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
    heard = sum(not trained.isdisjoint(originals) for originals in copies.values())
    return Overlap(
        utterances=len(cuts),
        audio=heard,
        audio_left_out=len(copies) - heard,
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
