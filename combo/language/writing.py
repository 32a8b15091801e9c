"""Gives recognised words the capitals and the punctuation that the training text has.

This is truecasing and punctuation restoration, for a text that may be only a few thousand words
long. Two log-linear classifiers learn from it which words have a capital, and which mark follows a
word. They see the words and their first and last letters, since in a language with many affixes a
name or a question often comes in a form that the text never had.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple
from zlib import crc32

import numpy as np

from combo.common.storable import storable
from combo.language.spelling import DOTLESS_I, Spelling, is_marker
from combo.language.words import Speller
from combo.language.written_words import written_words

_SENTENCE_ENDS = ".?!…。？！．؟۔।॥։።፧။។"
_MARK = re.compile(rf" ?(\.\.\.|[{_SENTENCE_ENDS},;:，、；：،؛፣፤၊])")  # French puts a space first.
_OPENING_MARKS = {"?": "¿", "!": "¡"}

_MOST_LINES = 20_000  # that are read of one source
_MOST_WORDS = 50_000  # that the classifiers learn from
_MOST_MARKS = 6
_PUNCTUATED_SHARE = 0.1  # A text with a mark in fewer of its lines has only strays.
_ITERATIONS, _LEARNING_RATE = 30, 0.5  # of AdaGrad, on all the examples at once
_PRIOR_PRECISION = 2.0  # of the Gaussian prior on each weight


@storable
@dataclass(frozen=True, eq=False)
class LogLinearClassifier:
    """A multinomial logistic regression on features that are strings.

    Attributes:
        keys: (features,), the CRC-32 of each feature, in ascending order.
        weights: (features, classes).
    """

    keys: np.ndarray
    weights: np.ndarray

    @staticmethod
    def fit(examples: Sequence[tuple[list[str], int]], num_classes: int) -> "LogLinearClassifier":
        """Estimate the weights from the features and the class of each example."""
        all_keys = _keys_of(chain.from_iterable(features for features, _ in examples))
        counts = np.array([len(features) for features, _ in examples], int)
        rows = np.repeat(np.arange(len(examples)), counts)
        keys, columns = np.unique(all_keys, return_inverse=True)
        truth = np.eye(num_classes)[:, [label for _, label in examples]]
        weights, squares = np.zeros((2, num_classes, len(keys)))
        for _ in range(_ITERATIONS):
            scores = np.array([np.bincount(rows, row[columns], len(examples)) for row in weights])
            posteriors = np.exp(scores - scores.max(0))
            errors = posteriors / posteriors.sum(0) - truth
            gradient = np.array([np.bincount(columns, row[rows], len(keys)) for row in errors])
            gradient = gradient + _PRIOR_PRECISION * weights
            squares += gradient**2
            weights -= _LEARNING_RATE * gradient / np.sqrt(squares + 1)
        return LogLinearClassifier(keys, weights.T.astype(np.float16, order="C"))

    def choose(self, features: Iterable[str]) -> int:
        """Return the likeliest class. With no known feature, that is the first."""
        keys = _keys_of(features)
        rows = np.searchsorted(self.keys, keys)
        is_inside = rows < len(self.keys)
        rows, keys = rows[is_inside], keys[is_inside]
        return int(self.weights[rows[self.keys[rows] == keys]].sum(0, dtype=float).argmax())


@storable
@dataclass(frozen=True, eq=False)
class Writing:
    """How a corpus uses capitals and punctuation. It travels in the checkpoint's vocabulary.

    Attributes:
        marks: What may follow a word. The first is nothing.
        punctuation: The classifier that chooses among those.
        opened: Those of them whose sentence also opens with a mark, as a question does in Spanish.
        capitals: The classifier that tells whether a word inside a sentence has a capital. With
            None, words keep their case, as where capitals tell words apart.
        forms: The usual form inside a sentence of each word that was ever written with a capital.
        capitalises_sentences: Whether a sentence starts with a capital.
    """

    marks: Sequence[str]
    punctuation: LogLinearClassifier
    opened: Sequence[str]
    capitals: LogLinearClassifier | None
    forms: Sequence[str]
    capitalises_sentences: bool
    spelling: Spelling

    def apply(self, words: Sequence[str]) -> list[str]:
        """Return the words of one phrase as the corpus would write them. Markers stay as they are.

        Each is still the same word under the spelling rule, so scores do not change.
        """
        spoken = [index for index, word in enumerate(words) if not is_marker(word)]
        folded = [self.spelling.fold(words[index]) for index in spoken]
        written, first = list(words), 0  # The present sentence starts at ``first``.
        for position, index in enumerate(spoken):
            mark = self.marks[self.punctuation.choose(_mark_features(folded, position, first))]
            word = self._cased(words[index], folded, position, position == first)
            written[index] = word if word.endswith(mark) else word + mark
            if mark in self.opened:
                written[spoken[first]] = _OPENING_MARKS[mark] + written[spoken[first]]
            if _ends_sentence(mark):
                first = position + 1
        return written

    def _cased(self, word: str, folded: Sequence[str], position: int, is_first: bool) -> str:
        if self.capitals is None:
            return word
        # A word that the text lacks keeps the capitals of its lexicon, unless it has no others.
        form = self._forms.get(folded[position], folded[position] if word.isupper() else word)
        is_name = self.capitals.choose(_capital_features(folded, position))
        if is_name or (is_first and self.capitalises_sentences):
            return _capitalised(form, self.spelling)
        return form

    @cached_property
    def _forms(self) -> dict[str, str]:
        return {self.spelling.fold(form): form for form in self.forms}


class _Token(NamedTuple):
    """A word of the training text."""

    form: str  # as it is written, without the marks around it
    folded: str
    mark: str  # the one that follows it, if any does
    opening: str  # all that stands before it
    first: int  # the index in its line of its sentence's first word


def learn_writing(texts: Sequence[Sequence[str]], spelling: Spelling) -> Writing | None:
    """Learn how some texts are written, or return None if they have no capitals and no marks.

    Args:
        texts: The lines of each source, such as the transcripts and a file of further text. If any
            source has punctuation, those that have none are left out.

    >>> text = ["Yes, Anna sings.", "Does Anna sing?", "Yes, she does.", "Does she?"] * 5
    >>> learn_writing([text], Spelling()).apply(["yes", "she", "Does"])
    ['Yes,', 'she', 'does.']
    """
    texts = [text[:: len(text) // _MOST_LINES + 1] for text in texts]
    punctuated = [text for text in texts if _is_punctuated(text)]
    written = [line for text in punctuated or texts for line in text]
    characters = "".join(set(chain.from_iterable(written)))
    has_both_cases = characters != characters.lower() and characters != characters.upper()
    if not punctuated and not has_both_cases:
        return None
    speller = Speller((), spelling)
    lines = [tokens for line in written if (tokens := list(_tokens(line, speller)))]
    sample = lines[:: sum(map(len, lines)) // _MOST_WORDS + 1]
    counts = Counter(token.mark for line in sample for token in line if token.mark)
    marks = ["", *(mark for mark, _ in counts.most_common(_MOST_MARKS))]
    # A few small letters in a text of capitals are those of notes.
    has_case = spelling.case != "keep" and not _most(
        token.form.isupper() for line in sample for token in line
    )
    if not has_case and len(marks) == 1:
        return None
    return Writing(
        marks,
        LogLinearClassifier.fit(list(_mark_examples(sample, marks)), len(marks)),
        [mark for mark in marks if mark in _OPENING_MARKS and _is_opened(mark, sample)],
        LogLinearClassifier.fit(list(_capital_examples(sample)), 2) if has_case else None,
        _usual_forms(lines, spelling) if has_case else [],
        _most(_has_capital(line[token.first].form) for line in sample for token in line),
        spelling,
    )


def _is_punctuated(lines: Sequence[str]) -> bool:
    return sum(bool(_MARK.search(line)) for line in lines) > _PUNCTUATED_SHARE * len(lines)


def _tokens(line: str, speller: Speller) -> Iterator[_Token]:
    """Yield the words of a line, without its markers."""
    spelling, count, first = speller.spelling, 0, 0
    for word, written in zip(speller.words(line), written_words(line, speller), strict=True):
        if not is_marker(word):
            start, end = spelling.bare_span(written)
            mark = found[0] if (found := _MARK.search(written, end)) else ""
            yield _Token(word, spelling.fold(word), mark, written[:start], first)
            count += 1
            if _ends_sentence(mark):
                first = count


def _mark_examples(lines: list[list[_Token]], marks: list[str]) -> Iterator[tuple[list[str], int]]:
    for line in lines:
        words = [token.folded for token in line]
        for position, token in enumerate(line):
            if token.mark in marks:
                yield _mark_features(words, position, token.first), marks.index(token.mark)


def _capital_examples(lines: list[list[_Token]]) -> Iterator[tuple[list[str], int]]:
    """Yield the words inside sentences, since a first word says nothing of its usual case."""
    for line in lines:
        words = [token.folded for token in line]
        for position, token in enumerate(line):
            if position != token.first:
                yield _capital_features(words, position), int(_has_capital(token.form))


def _mark_features(words: Sequence[str], position: int, first: int) -> list[str]:
    """Return the evidence for the mark after a word, whose sentence starts at ``first``."""
    word = words[position]
    if position == len(words) - 1:  # Any word of a sentence may show that it is a question.
        features = ["end", f"end of {min(position - first, 4)}", f"last {word}"]
        features += [f"last ends {word[-2:]}", f"last ends {word[-3:]}"]
        features += [f"first {words[first]}", f"first starts {words[first][:3]}"]
        for other in words[first:]:
            features += [f"has {other}", f"has ending {other[-3:]}", f"has start {other[:3]}"]
        return list(dict.fromkeys(features))
    following = words[position + 1]
    features = ["inside", f"after {min(position - first, 3)}", f"word {word}", f"next {following}"]
    features += [f"before {min(len(words) - position, 4)}", f"is repeated {word == following}"]
    features += [f"ends {word[-length:]}" for length in (2, 3, 4)]
    features += [f"starts {word[:4]}", f"next starts {following[:4]}"]
    features.append(f"next ends {following[-3:]}")
    if position == first:
        features.append(f"opens {word}")
    if position == len(words) - 2:
        features.append(f"closes {following}")
    return features


def _capital_features(words: Sequence[str], position: int) -> list[str]:
    """Return the evidence that a word is a name, or has a capital for another reason."""
    word = words[position]
    features = ["any", f"word {word}", f"follows {words[position - 1] if position else ''}"]
    features += [f"starts {word[:length]}" for length in range(3, min(len(word), 8) + 1)]
    return features + [f"has {first}{second}" for first, second in dict.fromkeys(pairwise(word))]


def _usual_forms(lines: list[list[_Token]], spelling: Spelling) -> list[str]:
    """Return the commonest form inside a sentence of each word that ever has a capital."""
    inside: dict[str, Counter[str]] = defaultdict(Counter)
    as_first: dict[str, str] = {}
    for line in lines:
        for position, (form, folded, _, _, first) in enumerate(line):
            if position != first:
                inside[folded][form] += 1
            elif form != form.lower():
                as_first[folded] = _uncapitalised(form, spelling)
    usual = {
        folded: counts.most_common(1)[0][0]
        for folded, counts in inside.items()
        if folded in as_first or any(form != form.lower() for form in counts)
    }
    return sorted((as_first | usual).values())


def _is_opened(mark: str, lines: list[list[_Token]]) -> bool:
    """Return whether most sentences that end with ``mark`` have its inverted form too."""
    return _most(
        any(_OPENING_MARKS[mark] in other.opening for other in line[token.first : position + 1])
        for line in lines
        for position, token in enumerate(line)
        if token.mark == mark
    )


def _most(truths: Iterable[bool]) -> bool:
    counts = Counter(truths)
    return counts[True] > counts[False]


def _ends_sentence(mark: str) -> bool:
    return bool(mark) and mark[-1] in _SENTENCE_ENDS


def _first_cased(word: str) -> int:
    """Return the index of the letter that would take a capital, which follows any ʻokina."""
    is_passed = [unicodedata.category(letter) in ("Lm", "Po", "Pf") for letter in word]
    return is_passed.index(False) if False in is_passed else 0


def _has_capital(word: str) -> bool:
    return word[_first_cased(word)].istitle()


def _capitalised(word: str, spelling: Spelling) -> str:
    index = _first_cased(word)
    letter = word[index]
    capital = "İ" if letter == "i" and spelling.language in DOTLESS_I else letter.title()
    is_same_word = spelling.fold(capital) == spelling.fold(letter)  # Ss is not ß.
    return word[:index] + capital + word[index + 1 :] if is_same_word else word


def _uncapitalised(word: str, spelling: Spelling) -> str:
    """Return a sentence's first word as it would be inside one. An acronym stays as it is."""
    index = _first_cased(word)
    rest = word[index + 1 :]
    return word[:index] + spelling.fold(word[index]) + rest if rest == rest.lower() else word


def _keys_of(features: Iterable[str]) -> np.ndarray:
    return np.array([crc32(feature.encode(errors="replace")) for feature in features], np.uint32)
