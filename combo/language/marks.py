"""Deciding from the training transcripts which punctuation marks are letters.

Practical orthographies write ``:`` for length, ``!`` for a click and ``'`` for a glottal stop. To
strip those as punctuation would merge different words and lose phones, and without a lexicon only
the text can tell. So each mark's uses are counted: inside words, at their edges, and where
punctuation stands. Minimal pairs speak for a letter, and contractions and elisions against. Where
the evidence is unclear, the run stops and asks the user.
"""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from combo.common.errors import input_error
from combo.language.spelling import Role, Spelling, compose, is_marker
from combo.language.words import report_change

_APOSTROPHES = "'‘"

_OTHER_PUNCTUATION = '.,;…"“”„«»()—–-¿¡'
_QUOTATION_OPENINGS = "\"“„«‘'—–"
_QUOTATION = re.compile(r"(?<![\w'])['‘]\w[^'‘]*(?:(?<=\w)'(?=\w)[^'‘]*)*'(?!\w)")
# Words in which widely written languages have the mark, and do not sound it.
_ENGLISH = (
    r".+'(s|d|m|ll|re|ve)|.+n't|.+(s|in)'|o'(clock|er)|ma'am|y'all|'(em|tis|twas|cause|til|n'?)"
)
_FRENCH = r"(.*qu|[cdjlmnst])'(a|à|ai|as|est?|elles?|ils?|on|ont|en|une?|y|où|or|eau)|aujourd'hui"
_SOUNDLESS = {
    "'": re.compile(f"{_ENGLISH}|{_FRENCH}"),
    ":": re.compile(r".+:in(nen)?"),  # German forms for both genders
    "·": re.compile(r".*l·l.*|.+·(e|ne|le|te|se|rice|euse)·?s?"),  # Catalan and French
}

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


def with_letters_of_text(
    transcripts: Sequence[tuple[str, str]], spelling: Spelling, punctuation: str
) -> Spelling:
    """Return ``spelling`` with the marks that the transcripts plainly use as letters.

    Args:
        transcripts: The file and line of each training transcript, and its text as it is written.
        punctuation: The marks that the user has said are no letters.

    Raises:
        InputError: It is unclear whether a mark is a letter.
    """
    sentences = [_tokens(transcript, spelling) for _, transcript in transcripts]
    words = Counter(_plain_word(token).lower() for tokens in sentences for token in tokens)
    verdicts: dict[_Verdict, dict[str, str]] = {verdict: {} for verdict in _Verdict}
    for mark in _MARKS:
        if spelling.role(mark) is not Role.SOUNDED and mark not in punctuation.replace("’", "'"):
            uses = _count_uses(mark, sentences)
            pairs = _minimal_pairs(mark, uses, sentences)
            verdicts[_judge(mark, uses, pairs, words)][mark] = _examples(mark, uses, pairs)
    if unclear := verdicts[_Verdict.UNCLEAR]:
        marks = "".join(unclear)
        place = next(
            place
            for (place, _), tokens in zip(transcripts, sentences, strict=True)
            if _count_uses(marks[0], [tokens]).words
        )
        raise input_error(
            place,
            f"it is unclear whether a mark is a letter: {'; '.join(unclear.values())}. "
            f"If it is, set {_setting('letters', spelling.letters + marks)}. If it is not, set "
            f"{_setting('punctuation', punctuation + marks)}. Each mark may go in either setting",
        )
    letters = verdicts[_Verdict.LETTER]
    heading = "Marks that are letters, since the training transcripts use them so"
    report_change(f"{heading}. If one is not, name it in corpus.punctuation", [*letters.values()])
    return replace(spelling, letters=spelling.letters + "".join(letters))


@dataclass
class _MarkUses:
    """How a text uses one mark. Words are in small letters, with no punctuation but that mark."""

    inside: Counter[str] = field(default_factory=Counter)  # words that have it between letters
    at_edge: Counter[str] = field(default_factory=Counter)  # other words that it may belong to
    punctuating: int = 0  # the times that it ends a sentence, introduces speech or quotes it

    @property
    def words(self) -> Counter[str]:
        """Return all the words in which the mark may be a letter."""
        return self.inside + self.at_edge


def _plain_word(token: str, marks: str = "") -> str:
    """Return ``token`` without the punctuation around it, other than ``marks``."""
    return token.strip(_OTHER_PUNCTUATION + "".join(set(":!?") - set(marks)))


def _count_uses(mark: str, sentences: Iterable[Sequence[str]]) -> _MarkUses:
    """Count the uses of ``mark`` in sentences of tokens, whose apostrophes are not curled."""
    uses = _MarkUses()
    for tokens in sentences:
        if not any(mark in token for token in tokens):
            continue
        if mark in _APOSTROPHES:
            quoted = [
                quotation for quotation in _QUOTATION.findall(" ".join(tokens)) if mark in quotation
            ]
            uses.punctuating += len(quoted)
            tokens = _QUOTATION.sub(lambda match: match[0][1:-1], " ".join(tokens)).split()
        for index, token in enumerate(tokens):
            if mark in token:
                following = tokens[index + 1] if index + 1 < len(tokens) else ""
                _count_use(uses, mark, _plain_word(token, mark), index == 0, following)
    return uses


def _joins_words(word: str, mark: str, vocabulary: Collection[str]) -> bool:
    """Return whether a side of the mark is a word too, as in a contraction."""
    return any(len(part) > 1 and part in vocabulary for part in word.split(mark))


def _ends_as_clitic(word: str) -> bool:
    """Return whether one consonant is all that follows an apostrophe, as in Welsh ``a'r``."""
    return word[-2:-1] == "'" and not _ends_in_vowel(word)


def _count_use(uses: _MarkUses, mark: str, word: str, is_first: bool, following: str) -> None:
    """Add one word to ``uses``. It may be its sentence's first, and ``following`` is the next."""
    letters, lowered = word.replace(mark, ""), word.lower()
    if not letters:
        if mark not in _APOSTROPHES:
            uses.punctuating += 1
        return
    is_soundless = mark in _SOUNDLESS and _SOUNDLESS[mark].fullmatch(lowered)
    if is_soundless or not _is_alphabetic(letters):
        return
    if mark in word.strip(mark):
        is_name = word[1:] != lowered[1:] or (mark in _APOSTROPHES and word != lowered)
        if not is_name:
            uses.inside[lowered] += 1
    elif word.endswith(mark) and _ends_phrase(mark, word, is_first, following):
        uses.punctuating += 1
    elif _may_be_sounded(mark, lowered):
        uses.at_edge[lowered] += 1


def _ends_phrase(mark: str, word: str, is_first: bool, following: str) -> bool:
    """Return whether the mark at the end of ``word`` stands where punctuation would."""
    begins_sentence = following[:1].isupper() or following.startswith(tuple(_QUOTATION_OPENINGS))
    if mark in "!?":
        return begins_sentence or not following
    is_label = is_first and word[0].isupper()
    return mark == ":" and (begins_sentence or is_label)


def _may_be_sounded(mark: str, word: str) -> bool:
    """Return whether a mark at this edge of ``word`` may be a length, a click or a glottal stop."""
    if mark in "!?":
        return word.startswith(mark)
    if mark in _APOSTROPHES:
        return True
    return word.endswith(mark) and _ends_in_vowel(word.rstrip(mark))


def _ends_in_vowel(word: str) -> bool:
    letters = [char for char in unicodedata.normalize("NFD", word) if char.isalpha()]
    return bool(letters) and letters[-1] in "aeiouyæøœɑɐɒɛəɜɪɨɔʉʊɯʌаеиоуыэюяәөү"


def _is_alphabetic(letters: str) -> bool:
    """Return whether a word has no digits or signs, and is of a script that has capitals."""
    categories = set(map(unicodedata.category, letters.replace("-", "")))
    has_case = not categories.isdisjoint({"Ll", "Lu"})
    return has_case and categories <= {"Ll", "Lu", "Lm", "Lo", "Mn", "Po", "Pi"}


class _Verdict(Enum):
    LETTER = auto()
    UNCLEAR = auto()
    PUNCTUATION = auto()


def _tokens(transcript: str, spelling: Spelling) -> list[str]:
    """Return the tokens that are not notes. Capitals say nothing where all letters are such."""
    text = compose(spelling.mark_noise(transcript)[0]).replace("’", "'")
    text = " ".join(token for token in text.split() if not is_marker(token))
    return (text.lower() if text.isupper() else text).split()


def _minimal_pairs(mark: str, uses: _MarkUses, sentences: Sequence[Sequence[str]]) -> list[str]:
    """Return the words with the mark that the text also has without it."""
    marked = uses.words
    if not marked:
        return []
    unmarked = {
        _plain_word(token).lower() for tokens in sentences for token in tokens if mark not in token
    }
    return [word for word, _ in marked.most_common() if word.replace(mark, "") in unmarked]


def _judge(mark: str, uses: _MarkUses, pairs: Sequence[str], words: Counter[str]) -> _Verdict:
    """Decide whether a mark is a letter.

    Args:
        pairs: The words with the mark that the text also has without it.
        words: The count of every word of the text.
    """
    verdict = _judge_inside(mark, uses, pairs, words)
    if _is_widely_written(words):
        is_odd = mark not in _APOSTROPHES and verdict is _Verdict.LETTER
        return _Verdict.UNCLEAR if is_odd else _Verdict.PUNCTUATION
    if verdict is not _Verdict.LETTER:
        at_edge = _judge_edges(mark, uses, pairs, words)
        if at_edge is not _Verdict.PUNCTUATION:
            verdict = at_edge
    if verdict is _Verdict.LETTER and uses.punctuating > _SHARE_PUNCTUATING * uses.words.total():
        return _Verdict.UNCLEAR
    return verdict


def _judge_inside(
    mark: str, uses: _MarkUses, pairs: Sequence[str], words: Counter[str]
) -> _Verdict:
    """Judge by the words that have the mark between letters."""
    uncontracted = [word for word in uses.inside if not _joins_words(word, mark, words)]
    paired = [word for word in pairs if word in uses.inside]
    if len(uses.inside) < _SHARE_INSIDE * len(words):
        is_contrast = len(set(paired) & set(uncontracted)) >= _SEVERAL
        return _Verdict.UNCLEAR if is_contrast else _Verdict.PUNCTUATION
    if not paired and len(uses.inside) < _SEVERAL:
        return _Verdict.PUNCTUATION
    elided = [word for word in uses.inside if _may_be_elision(word)]
    if 2 * sum(map(_ends_as_clitic, uses.inside)) > len(uses.inside):
        return _Verdict.UNCLEAR
    if 2 * len(paired) > len(uses.inside):
        return _Verdict.LETTER
    if _is_elision(elided, uses):
        return _Verdict.PUNCTUATION
    return _Verdict.LETTER if 2 * len(uncontracted) > len(uses.inside) else _Verdict.UNCLEAR


def _judge_edges(mark: str, uses: _MarkUses, pairs: Sequence[str], words: Counter[str]) -> _Verdict:
    """Judge by the words that begin or end with the mark, where punctuation stands too."""
    count, paired = uses.at_edge.total(), [word for word in pairs if word in uses.at_edge]
    is_frequent = count >= _SHARE_AT_EDGE * words.total() and count > uses.punctuating
    if not is_frequent or (not paired and len(uses.at_edge) < _SEVERAL):
        return _Verdict.PUNCTUATION
    is_length = mark in ":·" and bool(paired) and count >= _SHARE_COMMON * words.total()
    return _Verdict.LETTER if is_length else _Verdict.UNCLEAR


def _may_be_elision(word: str) -> bool:
    """Return whether a word is a clitic, an apostrophe and a vowel, as French ``l'eau`` is."""
    head, _, rest = word.partition("'")
    is_clitic = head in tuple("cdjlmnst") or head.endswith(("qu", "ll")) or head == "un"
    return is_clitic and rest.startswith(tuple("aeiouyhàâéèêíîïóòôœúù"))


def _is_elision(elided: Sequence[str], uses: _MarkUses) -> bool:
    """Return whether the words are as in French. ``t'`` and ``s'`` alone may be ejectives."""
    is_most = len(elided) >= 0.8 * len(uses.inside)
    return is_most and any(not word.startswith(("t'", "s'", "c'")) for word in elided)


def _is_widely_written(words: Counter[str]) -> bool:
    """Return whether the text is in one of the languages whose common words are listed."""
    common = [count for word, count in words.items() if _COMMON_WORD.fullmatch(word)]
    return len(common) > 1 and sum(common) >= _SHARE_COMMON * words.total()


def _examples(mark: str, uses: _MarkUses, pairs: Sequence[str]) -> str:
    examples = [f"{word} beside {word.replace(mark, '')}" for word in pairs]
    examples += [word for word in uses.words if word not in pairs]
    return f"{mark} ({', '.join(examples[:_SEVERAL])})"


def _setting(key: str, marks: str) -> str:
    """Return the setting as a shell must get it."""
    if not set(marks) & set('!"$`\\'):
        return f'corpus.{key}="{marks}"'
    return f"corpus.{key}={shlex.quote(marks)}"
