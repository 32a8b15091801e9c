"""Turns transcripts into words, by a spelling rule and a vocabulary."""

import re
from collections import Counter
from collections.abc import Iterable

from combo.corpus.orthography.noise import SILENCE, is_marker
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling

_LONGEST_AFFIX = 3  # punctuation marks that a lexicon's word may start or end with
_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f]")


def fold(word: str, spelling: Spelling = DEFAULT_SPELLING) -> str:
    """The form in which words are compared."""
    return spelling.fold(word)


class Speller:
    """Turns transcripts into words, spelt as a vocabulary spells them.

    >>> Speller(["DON'T", "MR."], Spelling()).words("<s> Don't, Mr. Ash! <dog barks>")
    ["DON'T", 'MR.', 'Ash', '<dog_barks>']
    """

    def __init__(
        self, vocabulary: Iterable[str] = (), spelling: Spelling = DEFAULT_SPELLING
    ) -> None:
        self.spelling = spelling
        self.tokens: Counter[str] = Counter()  # all that it has read, as written
        self.notes: Counter[str] = Counter()  # that became markers
        self._spellings = {spelling.fold(word): word for word in vocabulary}
        self._seen: dict[str, list[str]] = {}

    def words(self, transcript: str) -> list[str]:
        """The words and noise markers, without silence markers and sentence punctuation.

        No word holds a space or a control character.
        """
        transcript, notes = self.spelling.mark_noise(_CONTROL_CHARACTER.sub(" ", transcript))
        tokens, words = transcript.split(), []
        self.tokens.update(tokens)
        self.notes.update(notes)
        for token in tokens:
            if token not in self._seen:
                self._seen[token] = list(map(self.respell, self.written_words(token)))
            words += self._seen[token]
        return words

    def written_words(self, token: str) -> list[str]:
        """The words in a run of characters with no space, before the vocabulary respells them."""
        token = self.spelling.clean(token)
        if known := token if is_marker(token) else self._look_up(token):
            words = [known]
        else:
            words = [self._look_up(part) or self._bare(part) for part in self.spelling.parts(token)]
        return [word for word in words if word and self.respell(word).lower() not in SILENCE]

    def respell(self, word: str) -> str:
        """The vocabulary's spelling of a word, if it has one."""
        return word if is_marker(word) else self._spellings.get(self.spelling.fold(word), word)

    def _look_up(self, token: str) -> str | None:
        """The marker or vocabulary word that is left by stripping the least punctuation."""
        first, last = self.spelling.bare_span(token)
        for start in range(max(first - _LONGEST_AFFIX, 0), first + 1):
            for end in range(min(last + _LONGEST_AFFIX, len(token)), last - 1, -1):
                candidate = token[start:end]
                if is_marker(candidate) or self.spelling.fold(candidate) in self._spellings:
                    return candidate
        return None

    def _bare(self, token: str) -> str:
        return token[slice(*self.spelling.bare_span(token))]
