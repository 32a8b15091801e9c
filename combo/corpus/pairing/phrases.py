"""Turns a tier's annotations into stretches of speech that are long enough to recognise."""

from collections.abc import Sequence

from combo.corpus.formats.base import Annotation, Tier
from combo.corpus.pairing.tier_names import Content, content_of
from combo.corpus.pairing.timelines import end_of

_PAUSES = frozenset(
    {"sil", "sp", "pau", "h#", "silb", "sile", "silent", "<sil>", "<eps>", "<p:>", "<p>", "#", "_"}
)
_PAUSE = 0.3  # seconds between words, which end a phrase
_LONG_PHRASE = 15.0  # seconds, after which any gap ends it
_LONGEST_PHRASE = 30.0


def is_pause(annotation: Annotation) -> bool:
    """Whether the whole of the text is an aligner's label for silence."""
    return annotation.text.strip().lower() in _PAUSES


def is_aligned(tier: Tier) -> bool:
    """Whether a tier times the words of running speech, by its name or its labelled pauses."""
    is_marked = content_of(tier) is Content.WORDS or any(map(is_pause, tier.annotations))
    single = sum(len(each.text.split()) == 1 for each in tier.annotations)
    return is_marked and single > 0.8 * len(tier.annotations)


def join_words(words: Sequence[Annotation]) -> list[Annotation]:
    """Phrases of the words that one speaker says without a pause."""
    phrases: list[list[Annotation]] = []
    for word in sorted(words, key=lambda each: each.start):
        if phrases and _goes_on(phrases[-1], word):
            phrases[-1].append(word)
        else:
            phrases.append([word])
    return [
        phrase[0]._replace(end=phrase[-1].end, text=" ".join(word.text for word in phrase))
        for phrase in phrases
    ]


def _goes_on(phrase: list[Annotation], word: Annotation) -> bool:
    gap, length = word.start - end_of(phrase[-1]), word.start - phrase[0].start
    allowed = _PAUSE if length < _LONG_PHRASE else 0.01
    return abs(gap) < allowed and length < _LONGEST_PHRASE and word.speaker == phrase[0].speaker
