"""Learns an inventory of subword units from text, and an n-gram over them."""

import io
import math
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from combo.corpus.language.subwords import Subwords, names_in_any_place, piece_names
from combo.corpus.lexicon import Lexicon
from combo.corpus.ngrams.estimation import estimate_ngram
from combo.corpus.ngrams.tables import NgramModel
from combo.corpus.orthography.characters import DIACRITIC, compose
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import Spelling

Sentences = Sequence[Sequence[str]]

_UNSEEN_COUNT = 0.1  # of a letter at a place in a word where the text never has it
_LONGEST_WORDS = 20  # letters on average, beyond which they are phrases. Greenlandic has about 12
# How many letters a character is worth, in the scripts that are mostly written without spaces.
_WORTH = {"CJK": 4, "YI": 3, "HIRAGANA": 3, "KATAKANA": 3}
_WORTH |= dict.fromkeys(["THAI", "LAO", "KHMER", "MYANMAR", "TAI", "JAVANESE", "BALINESE"], 2)


@dataclass(frozen=True)
class Granularity:
    """How finely words are cut."""

    pieces: int  # of more than one letter
    whole_from: int | None = None  # a word with this count stays whole

    @property
    def extra_orders(self) -> int:
        """That an n-gram over these units needs, to look as far back as one over words."""
        return 1 if self.whole_from else 2

    def __str__(self) -> str:
        if self.whole_from == 1:
            return "whole words"
        name = f"{self.pieces} pieces" if self.pieces else "letters"
        if self.whole_from is None:
            return name
        return f"{name}, with the words whole that occur {self.whole_from} times or more"


def is_unspaced(sentences: Sentences) -> bool:
    """Whether what stands between two spaces is too long to be one word."""
    words = [word for words in sentences for word in words if not is_marker(word)]
    length = sum(
        count * _WORTH.get(unicodedata.name(character, "?").split()[0], 1)
        for character, count in Counter("".join(words)).items()
    )
    return length > _LONGEST_WORDS * len(words)


def learn_subwords(
    sentences: Sentences,
    lexicon: Lexicon,
    granularity: Granularity,
    spelling: Spelling,
    unspaced: bool = False,
) -> Subwords:
    """Of the words that ``lexicon`` has, which must spell them by their letters."""
    counts = Counter(word for words in sentences for word in words if word in lexicon)
    texts = _in_one_case(counts, spelling)
    cuts = _cut(Counter({texts[word]: count for word, count in counts.items()}), granularity.pieces)
    whole, used = [], Counter[str]()
    for word, count in sorted(counts.items()):
        pieces = _sounding(cuts[texts[word]], spelling)
        if len(pieces) == 1 or count >= (granularity.whole_from or math.inf):
            whole.append(word)
        else:
            used.update(dict.fromkeys(piece_names(pieces), count))
    # Single letters come first, and so have the same numbers in every inventory of one text.
    used_letters = {letter for text in texts.values() for letter in spelling.graphemes(text)}
    letters = sorted(filter(spelling.phones, used_letters))
    weights = {name: _UNSEEN_COUNT for letter in letters for name in names_in_any_place(letter)}
    weights |= used
    total = sum(weights.values())
    scores = {name: math.log(weight / total) for name, weight in weights.items()}
    return Subwords(whole, scores, spelling, unspaced)


def estimate_unit_ngram(
    sentences: Sentences, lexicon: Lexicon, subwords: Subwords, order: int
) -> NgramModel:
    """Every piece has some probability, so that any word of known letters can be recognised."""
    units = subwords.split_sentences(sentences)
    model = estimate_ngram(units, lexicon.keys() | subwords.scores.keys(), order)
    unseen = [name for name in subwords.scores if (name,) not in model.ngrams[0]]
    return model.with_unigrams(unseen, math.log10(_UNSEEN_COUNT / sum(map(len, units))))


def _in_one_case(counts: Mapping[str, int], spelling: Spelling) -> dict[str, str]:
    """Each word without the capital that it may owe to the start of a sentence."""
    if 2 * sum(count for word, count in counts.items() if word.isupper()) > sum(counts.values()):
        return {word: word for word in counts}
    small = {word: compose(word.lower()) for word in counts}
    fold = spelling.fold
    return {word: text if fold(text) == fold(word) else fold(word) for word, text in small.items()}


def _cut(counts: Mapping[str, int], pieces: int) -> dict[str, list[str]]:
    """Each word in the pieces that byte-pair encoding learns from them all."""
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


def _sounding(pieces: Sequence[str], spelling: Spelling) -> list[str]:
    """A piece with no phone, such as a hyphen, joins the one before it, or else the next.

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
