"""A trained vocabulary with a user's changes."""

from dataclasses import replace
from statistics import median

import numpy as np

from combo.corpus.g2p.guessing import with_variants
from combo.corpus.language.changes import LanguageChanges
from combo.corpus.language.subwords import Subwords, names_in_any_place
from combo.corpus.lexicon import Lexicon
from combo.graphs.vocabulary import Vocabulary


def changed_vocabulary(
    old: Vocabulary, inventory: list[str], changes: LanguageChanges
) -> Vocabulary:
    """Old words keep their trained probabilities. A model or grammar of words ends subwords."""
    lexicon = old.lexicon(inventory)
    for word, variants in changes.entries.items():
        lexicon[word] = with_variants(lexicon.get(word, []), variants)
    new = Vocabulary.build(lexicon, inventory, old.spelling)
    if old.pauses is not None:
        known, usual = dict(zip(old.words, old.pauses, strict=True)), np.median(old.pauses)
        new = replace(new, pauses=np.array([known.get(word, usual) for word in new.words]))
    if old.subwords is None or changes.model is not None or changes.grammar is not None:
        return new
    listed = {word: lexicon[word] for word in changes.listed}
    return new.with_subwords(_with_whole(old.subwords, listed), inventory)


def units_of(words: list[str], vocabulary: Vocabulary) -> list[str]:
    """The words themselves, and any pieces that are one of them inside a phrase."""
    pieces = (name for word in words for name in names_in_any_place(word))
    return words + [name for name in pieces if name in vocabulary.numbers]


def _with_whole(subwords: Subwords, listed: Lexicon) -> Subwords:
    """Where a script has no spaces, a word that sounds as it is spelt becomes a piece too."""
    scores, usual = dict(subwords.scores), median(subwords.scores.values())
    for word, variants in listed.items():
        if subwords.unspaced and variants[0].phones == subwords.phones(word):
            for name in names_in_any_place(word):
                scores.setdefault(name, usual)
    return replace(subwords, whole=sorted({*subwords.whole, *listed}), scores=scores)
