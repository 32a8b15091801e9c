"""Where a transcript, as it is written, suggests a pause."""

import re
import unicodedata

from combo.corpus.orthography.words import Speller

_TOKEN = re.compile(r"(\S+)(\s*)")


def phrase_ends(transcript: str, speller: Speller) -> list[int]:
    """The number of words before each punctuation mark.

    The ends of lines count too, unless there are marks enough to show that lines are only wrapped.
    """
    marks, lines, count = set(), set(), 0
    for token, space in _TOKEN.findall(speller.spelling.mark_noise(transcript)[0]):
        count += len(speller.written_words(token))
        tail = token[speller.spelling.bare_span(token)[1] :]
        if any(unicodedata.category(character) == "Po" for character in tail):
            marks.add(count)
        if "\n" in space:
            lines.add(count)
    is_wrapped = len(marks) > len(lines) / 4 and len(marks & lines) < len(lines) / 2
    return sorted(marks if is_wrapped else marks | lines)
