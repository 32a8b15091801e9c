"""Subword units, from which a recogniser can spell words that training never saw.

A *unit* is a whole word or a *piece* of one. :func:`learn_subwords` learns the pieces by byte-pair
encoding, and :func:`estimate_unit_ngram` estimates a language model over the units. A piece is
pronounced by its letters, so this needs a spelt lexicon.

A piece is named by its text, with ``JOINER`` on each side on which its word goes on. A language
model over pieces thus knows where words end, and so does the lexicon, whose phones depend on that.
"""

import io
import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

from combo.common.storable import storable
from combo.language.lexicon import Lexicon
from combo.language.ngram import NgramModel
from combo.language.ngram_estimation import estimate_ngram
from combo.language.spelling import DIACRITIC, Spelling, compose, is_marker

JOINER = "\x01"  # no user's word holds a control character

Sentences = Sequence[Sequence[str]]

_UNSEEN_COUNT = 0.1  # of a letter at a position in a word where the text never has it
_LONGEST_WORDS = 20  # letters on average, beyond which they are phrases. Greenlandic has about 12
# How many letters a character is worth, in the scripts that are mostly written without spaces.
_LETTERS_PER_CHARACTER = {"CJK": 4, "YI": 3, "HIRAGANA": 3, "KATAKANA": 3}
_LETTERS_PER_CHARACTER |= dict.fromkeys(
    ["THAI", "LAO", "KHMER", "MYANMAR", "TAI", "JAVANESE", "BALINESE"], 2
)


@storable
@dataclass(frozen=True)
class Subwords:
    """An inventory of units: words that stay whole, and pieces for all others.

    Args:
        whole: The words that are never split.
        scores: The log probability of each piece, by name. It chooses among a word's splits.
        spelling: The rule that gives the phones of a piece, which are its letters.
        unspaced: The script has no spaces between words. What counts as a word is then a whole
            phrase, so pauses may fall inside it.
    """

    whole: list[str]
    scores: dict[str, float]
    spelling: Spelling
    unspaced: bool = False

    def split(self, word: str) -> list[str]:
        """Return the likeliest units of a word. It stays whole if the pieces cannot spell it."""
        if word in self._whole:
            return [word]
        text = self.spelling.fold(word)
        best: dict[int, tuple[float, int, str]] = {0: (0.0, 0, "")}  # by end: score, start, piece
        for end in sorted(self.spelling.boundaries(text) - {0}):
            for start in range(max(end - self._longest, 0), end):
                name = self._names.get(_piece_name(text[start:end], start == 0, end == len(text)))
                if name is not None and start in best:
                    score = best[start][0] + self.scores[name]
                    if score > (best[end][0] if end in best else -math.inf):
                        best[end] = (score, start, name)
        pieces, end = [], len(text)
        while end and end in best:
            _, end, name = best[end]
            pieces.append(name)
        return pieces[::-1] or [word]

    def letters(self, word: str) -> list[str]:
        """Return the pieces of one letter each that sound as a word does, or else the word."""
        sounded = filter(self.spelling.phones, self.spelling.graphemes(self.spelling.fold(word)))
        names = [self._names.get(name, "") for name in piece_names(list(sounded))]
        return names if names and all(names) else [word]

    def phones(self, piece: str) -> tuple[str, ...]:
        """Return the phones of a piece, which is given by its name."""
        return self.spelling.phones(piece.strip(JOINER))

    def split_sentences(self, sentences: Iterable[Sequence[str]]) -> list[list[str]]:
        """Return each sentence as units. A word is split only once, however often it occurs."""
        sentences = list(sentences)
        distinct = {word for words in sentences for word in words}
        splits = {word: self.split(word) for word in distinct}
        return [[unit for word in words for unit in splits[word]] for words in sentences]

    @cached_property
    def _whole(self) -> frozenset[str]:
        return frozenset(self.whole)

    @cached_property
    def _names(self) -> dict[str, str]:
        """Return the pieces' names by their folded forms. Of those that fold alike, the first."""
        names: dict[str, str] = {}
        for name in self.scores:
            text = self.spelling.fold(name.strip(JOINER))
            names.setdefault(_piece_name(text, begins_word(name), ends_word(name)), name)
        return names

    @cached_property
    def _longest(self) -> int:
        return max(map(len, self._names), default=0)


@dataclass(frozen=True)
class Granularity:
    """How finely words are cut."""

    pieces: int  # of more than one letter
    whole_from: int | None = None  # a word with this count stays whole

    @property
    def extra_orders(self) -> int:
        """Return the orders that an n-gram of units adds, to look as far back as one of words."""
        return 1 if self.whole_from else 2

    def __str__(self) -> str:
        if self.whole_from == 1:
            return "whole words"
        name = f"{self.pieces} pieces" if self.pieces else "letters"
        if self.whole_from is None:
            return name
        return f"{name}, with the words whole that occur {self.whole_from} times or more"


def learn_subwords(
    sentences: Sentences,
    lexicon: Lexicon,
    granularity: Granularity,
    spelling: Spelling,
    unspaced: bool = False,
) -> Subwords:
    """Learn an inventory from the words of ``sentences`` that ``lexicon`` has.

    The lexicon must be spelt. Every letter of those words is a piece too, at the start, inside and
    at the end of a word, so that any word of known letters can be spelt.
    """
    counts = Counter(word for words in sentences for word in words if word in lexicon)
    texts = _in_one_case(counts, spelling)
    cuts = _byte_pair_cuts(
        Counter({texts[word]: count for word, count in counts.items()}), granularity.pieces
    )
    whole, used = [], Counter[str]()
    for word, count in sorted(counts.items()):
        pieces = _join_soundless(cuts[texts[word]], spelling)
        if len(pieces) == 1 or count >= (granularity.whole_from or math.inf):
            whole.append(word)
        else:
            used.update(dict.fromkeys(piece_names(pieces), count))
    # Single letters come first, and so have the same numbers in every inventory of one text.
    used_letters = {letter for text in texts.values() for letter in spelling.graphemes(text)}
    letters = sorted(filter(spelling.phones, used_letters))
    weights = {name: _UNSEEN_COUNT for letter in letters for name in names_in_any_position(letter)}
    weights |= used
    total = sum(weights.values())
    scores = {name: math.log(weight / total) for name, weight in weights.items()}
    return Subwords(whole, scores, spelling, unspaced)


def estimate_unit_ngram(
    sentences: Sentences, lexicon: Lexicon, subwords: Subwords, order: int
) -> NgramModel:
    """Estimate an n-gram over units from sentences of words.

    Every piece has some probability, so that any word of known letters can be recognised.
    """
    units = subwords.split_sentences(sentences)
    model = estimate_ngram(units, lexicon.keys() | subwords.scores.keys(), order)
    unseen = [name for name in subwords.scores if (name,) not in model.ngrams[0]]
    return model.with_unigrams(unseen, math.log10(_UNSEEN_COUNT / sum(map(len, units))))


def is_unspaced(sentences: Sentences) -> bool:
    """Return whether what stands between two spaces is, on average, too long to be one word."""
    words = [word for words in sentences for word in words if not is_marker(word)]
    length = sum(
        count * _LETTERS_PER_CHARACTER.get(unicodedata.name(character, "?").split()[0], 1)
        for character, count in Counter("".join(words)).items()
    )
    return length > _LONGEST_WORDS * len(words)


def piece_names(texts: Sequence[str]) -> list[str]:
    """Return the names of the pieces of one word, from their texts in order.

    >>> [name.replace(JOINER, "+") for name in piece_names(["un", "do", "ne"])]
    ['un+', '+do+', '+ne']
    """
    last = len(texts) - 1
    return [_piece_name(text, index == 0, index == last) for index, text in enumerate(texts)]


def _piece_name(text: str, begins: bool, ends: bool) -> str:
    return ("" if begins else JOINER) + text + ("" if ends else JOINER)


def names_in_any_position(text: str) -> list[str]:
    """Return the names of a piece at the start of a longer word, inside it, and at its end."""
    return piece_names([text, text, text])


def begins_word(unit: str) -> bool:
    """Return whether a unit is a whole word, or the first piece of one."""
    return not unit.startswith(JOINER)


def ends_word(unit: str) -> bool:
    """Return whether a unit is a whole word, or the last piece of one."""
    return not unit.endswith(JOINER)


def joined_words(units: Iterable[str]) -> list[str]:
    """Return the words that a sequence of whole words and pieces spells.

    >>> joined_words(["it", *piece_names(["un", "does"])])
    ['it', 'undoes']
    """
    text = "".join(unit.strip(JOINER) + (" " if ends_word(unit) else "") for unit in units)
    return compose(text).split()


def _in_one_case(counts: Mapping[str, int], spelling: Spelling) -> dict[str, str]:
    """Return each word without the capital that it may owe to the start of a sentence.

    Text that is mostly in capitals stays so.
    """
    if 2 * sum(count for word, count in counts.items() if word.isupper()) > sum(counts.values()):
        return {word: word for word in counts}
    lowered = {word: compose(word.lower()) for word in counts}
    fold = spelling.fold
    return {
        word: text if fold(text) == fold(word) else fold(word) for word, text in lowered.items()
    }


def _byte_pair_cuts(counts: Mapping[str, int], pieces: int) -> dict[str, list[str]]:
    """Cut each word into the pieces that byte-pair encoding learns from them all."""
    if not pieces:
        return {word: list(word) for word in counts}
    import sentencepiece

    plain = {word: word.replace("\u2581", "_") for word in counts}  # sentencepiece's space
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=(f"{plain[word]}\t{counts[word]}" for word in sorted(counts)),
        input_format="tsv",
        model_writer=model,
        model_type="bpe",
        vocab_size=len(set("".join(plain.values()))) + pieces + 2,
        hard_vocab_limit=False,
        character_coverage=1.0,
        normalization_rule_name="identity",
        add_dummy_prefix=False,
        split_by_unicode_script=False,
        max_sentence_length=2**20,
        bos_id=-1,
        eos_id=-1,
        num_threads=1,
        minloglevel=2,
    )
    cutter = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    cuts = {}
    for word in counts:
        edges = accumulate(map(len, cutter.encode(plain[word], out_type=str)), initial=0)
        cuts[word] = [word[first:end] for first, end in pairwise(edges)]
    return cuts


def _whole_graphemes(pieces: Sequence[str], spelling: Spelling) -> list[str]:
    """Return the pieces, with each cut that is inside a grapheme moved to the end of that."""
    word = "".join(pieces)
    allowed = spelling.boundaries(word)
    cuts = accumulate(map(len, pieces), initial=0)
    moved = {next(end for end in range(cut, len(word) + 1) if end in allowed) for cut in cuts}
    return [word[first:end] for first, end in pairwise(sorted(moved))]


def _join_soundless(pieces: Sequence[str], spelling: Spelling) -> list[str]:
    """Join each piece with no phone, such as a hyphen, to the one before it, or else the next.

    A diacritic stays with its letter, and letters that make one sound stay together.
    """
    joined: list[str] = []
    for piece in _whole_graphemes(pieces, spelling):
        can_begin = spelling.phones(piece) and not DIACRITIC.match(piece)
        if joined and not (can_begin and spelling.phones(joined[-1])):
            joined[-1] += piece
        else:
            joined.append(piece)
    return joined
