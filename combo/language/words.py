"""Turning transcripts into words, and telling the user what that did to their text.

A :class:`Speller` applies a spelling rule and a vocabulary, as the text normalisation of a Kaldi
recipe does. It counts all that it reads, so that the ``report_`` functions can afterwards list the
marks that were stripped, the words that were split and the spellings that were merged. In a
language that combo knows nothing of, any of those may be a mistake.
"""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from combo.common.errors import MAX_ITEMS_SHOWN, report
from combo.language.spelling import (
    DEFAULT_SPELLING,
    SILENCE_MARKERS,
    Role,
    Spelling,
    as_marker,
    compose,
    is_marker,
    show_character,
)

_LONGEST_AFFIX = 3  # punctuation marks that a lexicon's word may start or end with
_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f]")

_EXAMPLES = 3  # words that a report shows for each mark

_TOKEN = re.compile(r"(\S+)(\s*)")


class Speller:
    """A tokeniser of transcripts, whose words are spelt as a vocabulary spells them.

    >>> Speller(["DON'T", "MR."], Spelling()).words("<s> Don't, Mr. Ash! <dog barks>")
    ["DON'T", 'MR.', 'Ash', '<dog_barks>']
    """

    def __init__(
        self, vocabulary: Iterable[str] = (), spelling: Spelling = DEFAULT_SPELLING
    ) -> None:
        self.spelling = spelling
        self.tokens: Counter[str] = Counter()  # all the tokens that it has read, as written
        self.notes: Counter[str] = Counter()  # the notes that became markers
        self._spellings = {spelling.fold(word): word for word in vocabulary}
        self._words_by_token: dict[str, list[str]] = {}

    def words(self, transcript: str) -> list[str]:
        """Return the words and noise markers, without silence markers and sentence punctuation.

        No word holds a space or a control character.
        """
        transcript, notes = self.spelling.mark_noise(_CONTROL_CHARACTER.sub(" ", transcript))
        tokens, words = transcript.split(), []
        self.tokens.update(tokens)
        self.notes.update(notes)
        for token in tokens:
            if token not in self._words_by_token:
                self._words_by_token[token] = list(map(self.respell, self.written_words(token)))
            words += self._words_by_token[token]
        return words

    def written_words(self, token: str) -> list[str]:
        """Return the words in a token with no space, before the vocabulary respells them."""
        token = self.spelling.clean(token)
        whole = token if is_marker(token) else self._look_up(token)
        if whole:
            words = [whole]
        else:
            words = [self._look_up(part) or self._bare(part) for part in self.spelling.parts(token)]
        return [
            word for word in words if word and self.respell(word).lower() not in SILENCE_MARKERS
        ]

    def respell(self, word: str) -> str:
        """Return the vocabulary's spelling of a word, or the word itself if it has none."""
        return word if is_marker(word) else self._spellings.get(self.spelling.fold(word), word)

    def _look_up(self, token: str) -> str | None:
        """Return the marker or vocabulary word that is left by stripping the least punctuation."""
        first, last = self.spelling.bare_span(token)
        for start in range(max(first - _LONGEST_AFFIX, 0), first + 1):
            for end in range(min(last + _LONGEST_AFFIX, len(token)), last - 1, -1):
                candidate = token[start:end]
                if is_marker(candidate) or self.spelling.fold(candidate) in self._spellings:
                    return candidate
        return None

    def _bare(self, token: str) -> str:
        return token[slice(*self.spelling.bare_span(token))]


def fold(word: str, spelling: Spelling = DEFAULT_SPELLING) -> str:
    """Return the form in which words are compared, by the default rule unless one is given."""
    return spelling.fold(word)


def phrase_ends(transcript: str, speller: Speller) -> list[int]:
    """Return where a written transcript suggests a pause, as the number of words before each.

    Punctuation suggests one. So does the end of a line, unless there are marks enough to show that
    the lines are only wrapped.
    """
    at_marks, at_line_ends, count = set(), set(), 0
    for token, space in _TOKEN.findall(speller.spelling.mark_noise(transcript)[0]):
        count += len(speller.written_words(token))
        tail = token[speller.spelling.bare_span(token)[1] :]
        if any(unicodedata.category(character) == "Po" for character in tail):
            at_marks.add(count)
        if "\n" in space:
            at_line_ends.add(count)
    is_wrapped = (
        len(at_marks) > len(at_line_ends) / 4
        and len(at_marks & at_line_ends) < len(at_line_ends) / 2
    )
    return sorted(at_marks if is_wrapped else at_marks | at_line_ends)


class Change(str):
    """The heading of a report on words that were changed, which a user should look over."""


def report_change(heading: str, items: Sequence[str]) -> None:
    """Report changes to the user's words, under a heading that ``combo check`` can tell apart."""
    report(Change(heading), items, logging.INFO)


def report_changes(speller: Speller, source: str, prefix: str = "corpus.") -> None:
    """Report what spelling stripped, split and merged in all that ``speller`` has read.

    Args:
        source: What the reports call that text.
        prefix: What stands before the keys of the settings that they advise.
    """
    stripped, splitting = _MarkCounts(), _MarkCounts()
    written, notes = Counter[str](), Counter(speller.notes)
    markers_of_notes = set(map(as_marker, speller.notes))
    for token, count in speller.tokens.most_common():
        if is_marker(token):
            notes[token] += 0 if token in markers_of_notes else count  # a note is counted once
            continue
        words = [token] if token.isascii() and token.isalnum() else speller.written_words(token)
        for word in words:
            written[word] += count
        token = compose(token)
        if words != [token]:
            parting, others = _lost_marks(token, words, speller.spelling)
            example = " → ".join(_abridged(text) for text in (token, " ".join(words)) if text)
            splitting.add(parting, example, count)
            stripped.add(others, example, count)
    stripped.report(f"{source}: marks that were stripped", prefix)
    splitting.report(f"{source}: marks at which words were split", prefix)
    items = [f"{_abridged(note)} {_times(count)}" for note, count in (+notes).most_common()]
    report_change(f"{source}: notes that are read as noise or silence", items)
    _report_merges(written, speller, source, prefix)
    _report_capital_i(written, speller.spelling, source, prefix)


def report_soundless(words: Mapping[str, int], spelling: Spelling, source: str) -> None:
    """Report the marks that stay in ``words``, and that spelling by letters gives no phone."""
    marks = _MarkCounts()
    for word, count in words.items():
        if not word.isalnum() and not is_marker(word):
            silent = [char for char in word if spelling.role(char) is not Role.SOUNDED]
            marks.add(
                Counter(char for char in silent if not spelling.phones(char)),
                _abridged(word),
                count,
            )
    marks.report(f"{source}: marks that stay inside words, but are no phones", "corpus.")


def report_unused_noise(patterns: Iterable[str], spellers: Iterable[Speller], prefix: str) -> None:
    """Warn of each of the ``patterns`` that matched nothing that the spellers have read."""
    unused = list(patterns)
    for speller in spellers:
        for pattern in speller.spelling.noise_patterns:
            if pattern.text in unused and any(map(pattern.spans, speller.notes)):
                unused.remove(pattern.text)
    report(f"Patterns of {prefix}noise that match nothing", unused)


def merge_advice(spelling: Spelling, prefix: str = "corpus.") -> str:
    """Return advice on how to keep apart the spellings that the rule merges."""
    if spelling.case == "keep":
        return f"If ’ and ' differ, name both in {prefix}letters"
    return f"If capitals tell words apart, set {prefix}case=keep"


class _MarkCounts:
    """How often each mark was stripped, say, and a few of the words in which it was."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, list[str]] = defaultdict(list)

    def add(self, marks: Counter[str], example: str, times: int) -> None:
        for mark, count in marks.items():
            self._counts[mark] += count * times
            if len(self._examples[mark]) < _EXAMPLES:
                self._examples[mark].append(example)

    def report(self, heading: str, prefix: str) -> None:
        advice = f"If one is a letter, name it in {prefix}letters"
        if "(" in self._counts:
            advice += f"; if brackets hold notes, set {prefix}noise='(*)'"
        items = [
            f"{show_character(mark)} {_times(count)} ({', '.join(self._examples[mark])})"
            for mark, count in self._counts.most_common()
        ]
        for first in range(0, len(items), MAX_ITEMS_SHOWN):
            report_change(f"{heading}. {advice}", items[first : first + MAX_ITEMS_SHOWN])


def _lost_marks(
    token: str, words: Sequence[str], spelling: Spelling
) -> tuple[Counter[str], Counter[str]]:
    """Count the marks that a token lost: those at which it was split, and the others."""
    lost = Counter(token) - Counter("".join(words))
    inside = token[slice(*spelling.bare_span(token))] if len(words) > 1 else ""
    parting = Counter(char for char in inside if spelling.clean(char)) & lost
    return parting, lost - parting


def _report_capital_i(words: Collection[str], spelling: Spelling, source: str, prefix: str) -> None:
    if spelling.fold("I") == "i" and any("ı" in word or "İ" in word for word in words):
        heading = f"I is read as the capital of i. If it is that of ı, set {prefix}language=tr"
        report_change(f"{source}: {heading}", [word for word in words if "I" in word])


def _report_merges(written: Counter[str], speller: Speller, source: str, prefix: str) -> None:
    forms: dict[str, list[str]] = defaultdict(list)
    for word, _ in written.most_common():
        if not is_marker(word):
            forms[speller.spelling.fold(word)].append(word)
    merged = [
        " = ".join(f"{word} ({written[word]})" for word in words)
        for words in forms.values()
        if len(words) > 1
    ]
    advice = merge_advice(speller.spelling, prefix)
    report_change(f"{source}: spellings that are merged into one word. {advice}", merged)
    alone = (words[0] for words in forms.values() if len(words) == 1)
    respellings = {word: speller.respell(word) for word in alone}
    respelt = [f"{word} → {known}" for word, known in respellings.items() if known != word]
    if respelt:
        summary = f"{len(respelt):,} in all ({', '.join(respelt[:MAX_ITEMS_SHOWN])})"
        report_change(f"{source}: words that take the lexicon's spelling", [summary])


def _times(count: int) -> str:
    return "1 time" if count == 1 else f"{count:,} times"


def _abridged(text: str) -> str:
    return text if len(text) <= 40 else text[:39] + "…"
