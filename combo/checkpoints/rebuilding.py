"""Giving a trained recogniser new words, a new language model or a grammar."""

import copy
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from combo.checkpoints.new_language import Language, changed_language
from combo.common.outputs import Outputs
from combo.common.storage import arguments, fingerprint
from combo.corpus.g2p.guessing import Pronouncer, lexicon_lines
from combo.corpus.language.changes import File, LanguageChanges, LanguageFiles, read_changes
from combo.corpus.lexicon import Lexicon
from combo.fusion.ensemble import Ensemble
from combo.graphs.vocabulary import NON_SPEECH
from combo.system.recogniser import Recogniser
from combo.system.system import single_systems

if TYPE_CHECKING:
    import k2

Kind = TypeVar("Kind", bound=Recogniser)


def rebuild_graph(
    system: Kind,
    lexicon: File = None,
    text: File = None,
    lm: File = None,
    grammar: "File | k2.Fsa" = None,
    encoding: str | None = None,
    guesses: File = None,
) -> Kind:
    """A copy of ``system`` that recognises other words or sentences. It needs no audio.

    >>> combo.rebuild_graph(combo.load("exp"), lexicon="names.txt").save("with-names")

    Args:
        lexicon: Words to add, each with its phones or alone.
        text: Sentences, whose n-gram is mixed into the language model.
        lm: An ARPA file, which replaces the language model.
        grammar: A file of phrases or of an FSA, or a ``k2.Fsa``. Nothing else is then recognised.
        encoding: The code page of any of these files that is not Unicode.
        guesses: Where to write the pronunciations that were guessed, as a lexicon. A file that has
            been corrected is never replaced.
    """
    if guesses:
        path = Path(guesses).expanduser()
        outputs = Outputs(path.parent, "rebuild_graph")
        files = (lexicon, text, lm, grammar)
        outputs.also_reading(*(file for file in files if isinstance(file, str | PathLike)))
        outputs.reserve(path.name)
    result, guessed = rebuilt(system, LanguageFiles.of(lexicon, text, lm, grammar, encoding))
    if guesses:
        outputs.write(path.name, format_guesses(guessed))
    return result


def rebuilt(recogniser: Kind, files: LanguageFiles) -> tuple[Kind, Lexicon]:
    """A copy with each member and each first pass changed, and the guessed pronunciations."""
    result = copy.deepcopy(recogniser)
    read: dict[str, LanguageChanges] = {}  # these two spare work that members have in common
    made: dict[str, Language] = {}
    for system in single_systems(result):
        vocabulary, hmm = system.vocabulary, system.model.hmm
        lexicon = fingerprint(vocabulary.words, vocabulary.phones, hmm.inventory)
        if lexicon not in read:
            pronouncer = Pronouncer(vocabulary.lexicon(hmm.inventory), vocabulary.spelling)
            read[lexicon] = read_changes(files, pronouncer, hmm.inventory[len(NON_SPEECH) :])
        language = fingerprint(Language.of(system), hmm, system.model.tree)
        if language not in made:
            made[language] = changed_language(system, read[lexicon])
        for name, part in made[language]._asdict().items():
            setattr(system, name, part)
    if isinstance(result, Ensemble):  # which takes its vocabulary from its members
        result = type(result)(**arguments(result))
    return result, next(iter(read.values())).guesses


def format_guesses(guesses: Lexicon) -> str:
    """Return the text of a lexicon, which a user can correct and give back."""
    return "".join(f"{line}\n" for line in lexicon_lines(guesses))
