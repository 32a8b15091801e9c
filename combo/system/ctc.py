"""Making a ``System`` of a CTC model and the words of a corpus.

The model's letters become the phones, and every word is spelt in them. That is done by the
``sounds`` of the spelling rule, so that words which come later, in a transcript to align or from
``combo graph``, are spelt in the same way. All else is as for any other system.
"""

import logging
import math
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from combo.common.errors import abridge, report, require
from combo.config.decoding import DecodeConfig, Pruning
from combo.config.features import FeatureConfig
from combo.emissions.ctc import CtcEmissions, TokenScores
from combo.features.ctc import CtcModel
from combo.features.front_end import FrontEnd
from combo.graphs.compiler import GraphCompiler
from combo.graphs.ctc import BLANK, WILDCARD, CtcHmm
from combo.graphs.grammar import Grammar, ngrams_of, prune_for_search
from combo.graphs.vocabulary import FILLER, NON_SPEECH, Vocabulary
from combo.language.lexicon import Pronunciation, letters_of
from combo.language.spelling import Spelling, compose, is_marker
from combo.language.subwords import Granularity, begins_word, learn_subwords
from combo.search.lattice import Weights
from combo.system.model import AcousticModel
from combo.system.system import System

# The log posteriors are multiplied by this, so that the usual LM weights suit them.
_SCORE_SCALE = 30.0
# A wrong letter costs more than a wrong phone, so a word that mends one must stay in a wider beam.
_PRUNING = Pruning(beam=40.0, lattice_beam=24.0, max_active=300, retry_beam=80.0)
_NEW_WORDS = 0.03  # An open vocabulary expects this share of the words to be spelt out.
_ANY_LETTER = NON_SPEECH[FILLER]


def ctc_system(
    ctc: CtcModel, vocabulary: Vocabulary, grammar: Grammar, open_vocabulary: bool = False
) -> System:
    """Return an untuned system that recognises the words of ``vocabulary``, under the same labels.

    Args:
        vocabulary: Words or subwords. Their phones do not matter.
        grammar: The language model. If it is too large for a graph, the whole of it rescores.
        open_vocabulary: Whether any other word may be spelt out. Subwords allow that already,
            and a closed grammar never does.

    Raises:
        ComboError: The model lacks most of the words' letters.
    """
    spelling = replace(vocabulary.spelling, version=max(vocabulary.spelling.version, 2), sounds=())
    tokens = _letters_of_tokens(ctc.tokens, vocabulary.whole_words, spelling)
    letters = sorted(set(tokens) - {"", " "})
    hmm = CtcHmm.of([*NON_SPEECH, *letters], has_delimiter=" " in tokens)
    vocabulary = _spelt_in(letters, vocabulary, spelling)
    if open_vocabulary and vocabulary.subwords is None and not grammar.closed:
        vocabulary, grammar = _opened(vocabulary, grammar, hmm.inventory)

    model = _acoustic_model(ctc, tokens, hmm)
    searched = prune_for_search(grammar, vocabulary)
    return System(
        model,
        vocabulary,
        GraphCompiler(vocabulary, hmm, model.tree).decoding_graph(searched),
        grammar.weak_unigram([[]]),
        DecodeConfig(_PRUNING),
        Weights(1 / _PRUNING.acoustic_scale),
        rescoring_lm=None if searched is grammar else grammar,
        grammar=searched,
    )


def _letters_of_tokens(tokens: Sequence[str], words: Sequence[str], rule: Spelling) -> list[str]:
    """Return each token as words are compared, or empty if it is to count as a blank.

    That is so for punctuation that no word has, which a model may write and a transcript lacks.
    """
    in_words = set(rule.fold("".join(words)))

    def letter(token: str) -> str:
        if token.isspace():
            return " "
        folded = rule.fold(token)
        is_letter = rule.phones(token) or folded in in_words
        return folded if is_letter and not is_marker(token) and len(folded.split()) == 1 else ""

    return list(map(letter, tokens))


def _spelt_in(letters: Sequence[str], vocabulary: Vocabulary, spelling: Spelling) -> Vocabulary:
    """Return the same words and pieces, with a model's ``letters`` as their phones."""
    known, inventory = set(letters), [*NON_SPEECH, *letters]
    spelling = replace(spelling, sounds=[(letter, letter) for letter in letters])
    units = vocabulary.whole_words + list(vocabulary.subwords.scores if vocabulary.subwords else [])
    counts = Counter(letter for unit in units for letter in spelling.graphemes(spelling.fold(unit)))
    others = {
        letter: _nearest(letter, known)
        for letter, _ in counts.most_common()
        if letter not in known and spelling.phones(letter)
    }
    lacking = [letter for letter, phones in others.items() if _ANY_LETTER in phones]
    require(
        2 * sum(counts[letter] for letter in lacking) < counts.total(),
        f"The CTC model cannot spell these words, since it lacks the letters {abridge(lacking)}. "
        f"It has {abridge(letters)}.",
    )
    report("Letters that the CTC model lacks, and for which any letter may stand", lacking)
    changed = [f"{letter} → {others[letter]}" for letter in others if letter not in lacking]
    report("Letters that the CTC model writes otherwise", changed, logging.INFO)

    spelling = replace(spelling, sounds=[*spelling.sounds, *others.items()])
    lexicon = {
        word: [
            Pronunciation(letters_of(word, spelling) if spelling.phones(word) else (_ANY_LETTER,))
        ]
        for word in vocabulary.whole_words
    }
    spelt = Vocabulary.build(lexicon, inventory, spelling, vocabulary.writing)
    if vocabulary.subwords is None:
        return spelt
    return spelt.with_subwords(replace(vocabulary.subwords, spelling=spelling), inventory)


def _nearest(letter: str, known: Collection[str]) -> str:
    """Return the phones, between spaces, that come nearest to a letter which a model lacks.

    They are the letter with as many of its diacritics as the model can write, in either case, or
    else the wildcard.

    >>> _nearest("ẹ́", {"e", "ẹ"}), _nearest("a", {"A"}), _nearest("ß", {"s"})
    ('ẹ', 'A', '<spn>')
    """
    parts = unicodedata.normalize("NFD", letter)
    for end in range(len(parts), 0, -1):
        for base in (compose(parts[:end]), compose(parts[:end]).swapcase()):
            if base in known:
                return " ".join([base, *(part for part in parts[end:] if part in known)])
    return _ANY_LETTER


def _opened(
    vocabulary: Vocabulary, grammar: Grammar, inventory: list[str]
) -> tuple[Vocabulary, Grammar]:
    """Add a piece for each letter, by which the lowest order of the LM can spell any word.

    Letters are as likely as in the list of the words, since a new word is most like the rare ones.
    """
    words, lexicon = vocabulary.whole_words, vocabulary.lexicon(inventory)
    subwords = learn_subwords([words], lexicon, Granularity(0), vocabulary.spelling)
    model = ngrams_of(grammar, vocabulary.words)
    for at_start, total in [(True, _NEW_WORDS), (False, 1.0)]:
        shares = {
            name: math.exp(score)
            for name, score in subwords.scores.items()
            if begins_word(name) == at_start
        }
        for name, share in shares.items():
            model = model.with_unigrams([name], math.log10(total * share / sum(shares.values())))
    vocabulary = vocabulary.with_subwords(replace(subwords, whole=words), inventory)
    return vocabulary, Grammar.build(model, vocabulary, unknown=False)


def _acoustic_model(ctc: CtcModel, tokens: Sequence[str], hmm: CtcHmm) -> AcousticModel:
    """Return the model that scores the network's own steps.

    Its source scores every frame, and leaves the posteriors unscaled, as alignment needs.
    """
    states = {letter: state for state, letter in enumerate(hmm.inventory)}
    letters = range(len(NON_SPEECH), len(hmm.inventory))
    states |= {"": BLANK, " ": hmm.pause_states[-1]}
    scores = TokenScores([states[token] for token in tokens], letters, WILDCARD)
    posteriors = ctc.posteriors
    config = FeatureConfig(mfcc=posteriors.framing, normalise_by="none", voice_seconds=0.0)
    front_end = FrontEnd(config, posteriors.sample_rate, extractors=[posteriors])
    source = AcousticModel(front_end, hmm, hmm.tree(), scores)
    return source.with_emissions(CtcEmissions(scores, ctc.subsampling)).replace(
        score_scale=_SCORE_SCALE
    )
