"""Tells the user all that spelling did to their text: what it stripped, split and merged."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from combo.common.errors import SHOWN
from combo.corpus.faults import report
from combo.corpus.orthography.characters import Role, compose, shown
from combo.corpus.orthography.noise import as_marker, is_marker
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.words import Speller

_EXAMPLES = 3


class Change(str):
    """The heading of a report on words that were changed, which a user should look over."""


class _Marks:
    """How often something befell each mark, and in which words."""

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
            f"{shown(mark)} {_times(count)} ({', '.join(self._examples[mark])})"
            for mark, count in self._counts.most_common()
        ]
        for first in range(0, len(items), SHOWN):
            report_change(f"{heading}. {advice}", items[first : first + SHOWN])


def report_change(heading: str, items: Sequence[str]) -> None:
    report(Change(heading), items, logging.INFO)


def report_changes(speller: Speller, source: str, prefix: str = "corpus.") -> None:
    """Report on all that ``speller`` has read from ``source``. Settings are named by ``prefix``."""
    stripped, splitting = _Marks(), _Marks()
    written, notes = Counter[str](), Counter(speller.notes)
    made = set(map(as_marker, speller.notes))
    for token, count in speller.tokens.most_common():
        if is_marker(token):
            notes[token] += 0 if token in made else count
            continue
        words = [token] if token.isascii() and token.isalnum() else speller.written_words(token)
        for word in words:
            written[word] += count
        if words != [token := compose(token)]:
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
    marks = _Marks()
    for word, count in words.items():
        if not word.isalnum() and not is_marker(word):
            silent = [c for c in word if spelling.role(c) is not Role.SOUNDED]
            marks.add(Counter(c for c in silent if not spelling.phones(c)), _abridged(word), count)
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
    """How to keep apart what the rule merges."""
    if spelling.case == "keep":
        return f"If ’ and ' differ, name both in {prefix}letters"
    return f"If capitals tell words apart, set {prefix}case=keep"


def _lost_marks(
    token: str, words: Sequence[str], spelling: Spelling
) -> tuple[Counter[str], Counter[str]]:
    """Those at which the token was split, and the others."""
    lost = Counter(token) - Counter("".join(words))
    inside = token[slice(*spelling.bare_span(token))] if len(words) > 1 else ""
    parting = Counter(each for each in inside if spelling.clean(each)) & lost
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
    respelt = [f"{word} → {known}" for word in alone if (known := speller.respell(word)) != word]
    if respelt:
        summary = f"{len(respelt):,} in all ({', '.join(respelt[:SHOWN])})"
        report_change(f"{source}: words that take the lexicon's spelling", [summary])


def _times(count: int) -> str:
    return "1 time" if count == 1 else f"{count:,} times"


def _abridged(text: str) -> str:
    return text if len(text) <= 40 else text[:39] + "…"
