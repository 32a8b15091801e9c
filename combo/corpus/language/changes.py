"""What a user's files ask of a trained recogniser's words and language model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from combo.common.errors import require
from combo.corpus.arpa import read_arpa
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.g2p.guessing import Pronouncer
from combo.corpus.g2p.word_lists import read_new_words
from combo.corpus.k2_input import is_k2_fsa
from combo.corpus.language.grammar_files import read_grammar
from combo.corpus.language.sentences import read_sentences
from combo.corpus.language.word_fsa import WordArc
from combo.corpus.lexicon import Lexicon
from combo.corpus.ngrams.mixing import respelt
from combo.corpus.ngrams.tables import NgramModel
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.words import Speller

if TYPE_CHECKING:
    import k2

File = str | PathLike[str] | None


@dataclass(frozen=True)
class LanguageFiles:
    lexicon: Path | None
    text: Path | None
    lm: Path | None
    grammar: "Path | k2.Fsa | None"
    encoding: str | None

    @staticmethod
    def of(
        lexicon: File, text: File, lm: File, grammar: "File | k2.Fsa", encoding: str | None
    ) -> "LanguageFiles":
        """From settings as a user gives them."""
        models = sum(map(bool, (text, lm, grammar)))
        require(lexicon or models, "There is nothing to change. Give lexicon, text, lm or grammar.")
        require(models <= 1, "Give only one of text, lm and grammar.")
        require(not is_k2_fsa(lm), "lm is an ARPA file. Give a k2.Fsa as grammar.")
        source = grammar if is_k2_fsa(grammar) else _path(grammar)
        return LanguageFiles(_path(lexicon), _path(text), _path(lm), source, encoding)


@dataclass
class LanguageChanges:
    """There is at most one of ``sentences``, ``model`` and ``grammar``."""

    entries: Lexicon = field(default_factory=dict)  # of new words, and of old ones that gain any
    guesses: Lexicon = field(default_factory=dict)  # those of the entries that are guessed
    listed: list[str] = field(default_factory=list)  # the words of the lexicon file
    sentences: list[list[str]] | None = None
    model: NgramModel | None = None
    grammar: list[WordArc] | None = None


def read_changes(
    files: LanguageFiles, pronouncer: Pronouncer, phones: Sequence[str]
) -> LanguageChanges:
    """``pronouncer`` has the recogniser's lexicon, and ``phones`` are those that it models."""
    changes, before, encoding = LanguageChanges(), dict(pronouncer.lexicon), files.encoding
    with Faults() as faults:
        if files.lexicon:
            with faults.collecting():
                changes.listed = read_new_words(files.lexicon, encoding, pronouncer, phones)
        if files.text:
            changes.sentences = read_sentences(files.text, encoding, pronouncer)
        if files.lm:
            changes.model = _read_model(files.lm, encoding, pronouncer)
        if files.grammar:
            changes.grammar = read_grammar(files.grammar, encoding, pronouncer)
    changes.entries = {w: each for w, each in pronouncer.lexicon.items() if each != before.get(w)}
    changes.guesses = pronouncer.guesses
    pronouncer.report_guesses()
    return changes


def _path(file: File) -> Path | None:
    return Path(file).expanduser() if file else None


def _read_model(path: Path, encoding: str | None, pronouncer: Pronouncer) -> NgramModel:
    """An ARPA file, whose new words are added to ``pronouncer``."""
    model = read_arpa(path, [], encoding, pronouncer.spelling)
    words = [word for (word,) in model.ngrams[0] if not is_marker(word)]
    pronouncer.add(words)
    lost = pronouncer.missing(words)
    if len(lost) == len(words):
        example = f". For {lost[0]}, {pronouncer.obstacle(lost[0])}" if lost else ""
        raise refusal(path, f"no word of the language model can be pronounced{example}")
    report(f"{path}: words that cannot be pronounced, and so cannot be recognised", lost)
    return respelt(model, Speller(pronouncer.lexicon, pronouncer.spelling).respell)
