"""Decides from the training transcripts which marks are letters, and stops where it cannot."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from combo.corpus.faults import refusal
from combo.corpus.orthography.changes import report_change
from combo.corpus.orthography.characters import Role, compose
from combo.corpus.orthography.mark_uses import (
    APOSTROPHES,
    MarkUses,
    count_uses,
    ends_as_clitic,
    joins_words,
    plain_word,
)
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import Spelling

_MARKS = ":·!?'‘"  # which practical orthographies write for length, clicks and glottal sounds
_SEVERAL = 3  # different words, which are more than a slip of the pen
_SHARE_INSIDE = 0.01  # of the different words, below which those with the mark are slips or loans
_SHARE_AT_EDGE = 0.02  # of the running words, which is far more than end in a colon in prose
_SHARE_PUNCTUATING = 0.25  # of its uses as a letter, from which a mark plainly has two jobs
_SHARE_COMMON = 0.05  # of the running words
# The commonest words of English, French, Italian, Catalan, Dutch and German, which use these marks
# only as punctuation. Words that many other languages have too are left out.
_COMMON_WORD = re.compile(
    "the|and|of|that|is|was|you|with|this|have|are|for|it's|don't|what|they"
    "|les|des|est|une|et|que|qui|pas|dans|pour|vous|nous|je|il|elle|avec|du|c'est"
    "|che|della|non|sono|per|gli|è|questo|els|amb|això|het|een|niet|und|der|nicht|ich|das"
)


class Verdict(Enum):
    LETTER = auto()
    UNCLEAR = auto()
    PUNCTUATION = auto()


def with_letters_of_text(
    transcripts: Sequence[tuple[str, str]], spelling: Spelling, punctuation: str
) -> Spelling:
    """Return ``spelling`` with the marks that the transcripts plainly use as letters.

    Args:
        transcripts: The place of each training transcript, and its text as it is written.
        punctuation: The marks that the user has said are no letters.
    """
    sentences = [_tokens(transcript, spelling) for _, transcript in transcripts]
    words = Counter(plain_word(token).lower() for tokens in sentences for token in tokens)
    verdicts: dict[Verdict, dict[str, str]] = {verdict: {} for verdict in Verdict}
    for mark in _MARKS:
        if spelling.role(mark) is not Role.SOUNDED and mark not in punctuation.replace("’", "'"):
            uses = count_uses(mark, sentences)
            pairs = _minimal_pairs(mark, uses, sentences)
            verdicts[_judge(mark, uses, pairs, words)][mark] = _examples(mark, uses, pairs)
    if unclear := verdicts[Verdict.UNCLEAR]:
        marks = "".join(unclear)
        place = next(
            place
            for (place, _), tokens in zip(transcripts, sentences, strict=True)
            if count_uses(marks[0], [tokens]).words
        )
        raise refusal(
            place,
            f"it is unclear whether a mark is a letter: {'; '.join(unclear.values())}. "
            f"If it is, set {_setting('letters', spelling.letters + marks)}. If it is not, set "
            f"{_setting('punctuation', punctuation + marks)}. Each mark may go in either setting",
        )
    letters = verdicts[Verdict.LETTER]
    heading = "Marks that are letters, since the training transcripts use them so"
    report_change(f"{heading}. If one is not, name it in corpus.punctuation", [*letters.values()])
    return replace(spelling, letters=spelling.letters + "".join(letters))


def _tokens(transcript: str, spelling: Spelling) -> list[str]:
    """Return the tokens that are not notes. Capitals say nothing where all letters are such."""
    text = compose(spelling.mark_noise(transcript)[0]).replace("’", "'")
    text = " ".join(token for token in text.split() if not is_marker(token))
    return (text.lower() if text.isupper() else text).split()


def _minimal_pairs(mark: str, uses: MarkUses, sentences: Sequence[Sequence[str]]) -> list[str]:
    """Return the words with the mark that the text also has without it."""
    marked = uses.words
    if not marked:
        return []
    others = {plain_word(t).lower() for tokens in sentences for t in tokens if mark not in t}
    return [word for word, _ in marked.most_common() if word.replace(mark, "") in others]


def _judge(mark: str, uses: MarkUses, pairs: Sequence[str], words: Counter[str]) -> Verdict:
    verdict = _judge_inside(mark, uses, pairs, words)
    if _is_widely_written(words):
        is_odd = mark not in APOSTROPHES and verdict is Verdict.LETTER
        return Verdict.UNCLEAR if is_odd else Verdict.PUNCTUATION
    if verdict is not Verdict.LETTER:
        at_edge = _judge_edges(mark, uses, pairs, words)
        verdict = verdict if at_edge is Verdict.PUNCTUATION else at_edge
    if verdict is Verdict.LETTER and uses.punctuating > _SHARE_PUNCTUATING * uses.words.total():
        return Verdict.UNCLEAR
    return verdict


def _judge_inside(mark: str, uses: MarkUses, pairs: Sequence[str], words: Counter[str]) -> Verdict:
    """Judge by the words that have the mark between letters."""
    own = [word for word in uses.inside if not joins_words(word, mark, words)]
    paired = [word for word in pairs if word in uses.inside]
    if len(uses.inside) < _SHARE_INSIDE * len(words):
        is_contrast = len(set(paired) & set(own)) >= _SEVERAL
        return Verdict.UNCLEAR if is_contrast else Verdict.PUNCTUATION
    if not paired and len(uses.inside) < _SEVERAL:
        return Verdict.PUNCTUATION
    elided = [word for word in uses.inside if _may_be_elision(word)]
    if 2 * sum(map(ends_as_clitic, uses.inside)) > len(uses.inside):
        return Verdict.UNCLEAR
    if 2 * len(paired) > len(uses.inside):
        return Verdict.LETTER
    if _is_elision(elided, uses):
        return Verdict.PUNCTUATION
    return Verdict.LETTER if 2 * len(own) > len(uses.inside) else Verdict.UNCLEAR


def _judge_edges(mark: str, uses: MarkUses, pairs: Sequence[str], words: Counter[str]) -> Verdict:
    """Judge by the words that begin or end with the mark, where punctuation stands too."""
    count, paired = uses.at_edge.total(), [word for word in pairs if word in uses.at_edge]
    is_frequent = count >= _SHARE_AT_EDGE * words.total() and count > uses.punctuating
    if not is_frequent or (not paired and len(uses.at_edge) < _SEVERAL):
        return Verdict.PUNCTUATION
    is_length = mark in ":·" and bool(paired) and count >= _SHARE_COMMON * words.total()
    return Verdict.LETTER if is_length else Verdict.UNCLEAR


def _may_be_elision(word: str) -> bool:
    head, _, rest = word.partition("'")
    is_clitic = head in tuple("cdjlmnst") or head.endswith(("qu", "ll")) or head == "un"
    return is_clitic and rest.startswith(tuple("aeiouyhàâéèêíîïóòôœúù"))


def _is_elision(elided: Sequence[str], uses: MarkUses) -> bool:
    """Return whether the words are as in French. ``t'`` and ``s'`` alone may be ejectives."""
    is_most = len(elided) >= 0.8 * len(uses.inside)
    return is_most and any(not word.startswith(("t'", "s'", "c'")) for word in elided)


def _is_widely_written(words: Counter[str]) -> bool:
    """Return whether the text is in one of the languages whose common words are listed."""
    common = [count for word, count in words.items() if _COMMON_WORD.fullmatch(word)]
    return len(common) > 1 and sum(common) >= _SHARE_COMMON * words.total()


def _examples(mark: str, uses: MarkUses, pairs: Sequence[str]) -> str:
    examples = [f"{word} beside {word.replace(mark, '')}" for word in pairs]
    examples += [word for word in uses.words if word not in pairs]
    return f"{mark} ({', '.join(examples[:_SEVERAL])})"


def _setting(key: str, marks: str) -> str:
    """Return the setting as a shell must get it."""
    if not set(marks) & set('!"$`\\'):
        return f'corpus.{key}="{marks}"'
    return f"corpus.{key}={shlex.quote(marks)}"
