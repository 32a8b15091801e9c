"""The word and character errors of a hypothesis file, by the rule that training spells with."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from combo.corpus import limits
from combo.corpus.faults import Faults, refusal
from combo.corpus.language.subword_learning import is_unspaced
from combo.corpus.orthography.changes import report_changes, report_unused_noise
from combo.corpus.orthography.characters import is_of_unspaced_script
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.words import Speller
from combo.scoring.alternations import best_reading
from combo.scoring.errors import ErrorCounts, count_character_errors, joined
from combo.scoring.markup import Term, Token, literal_words, marked_tokens, plain_tokens
from combo.scoring.pairing import paired
from combo.scoring.records import SCLITE_FORMATS, Record, TranscriptFile
from combo.scoring.significance import Counts

log = logging.getLogger(__name__)

_QUOTATION = re.compile(r"(?<!\S)'\S.*'(?!\S)")
_FEWEST_WORDS = 2  # in the average utterance of a script that can do without spaces
MOST_CHARACTERS = 1_500_000  # of one side of an alignment


class FileErrors(NamedTuple):
    """Of each utterance, by its place in the reference."""

    words: dict[str, ErrorCounts]
    characters: dict[str, ErrorCounts]


def file_errors(
    reference: TranscriptFile,
    hypothesis: TranscriptFile,
    spelling: Spelling,
    vocabulary: Collection[str] | None = None,
    noise: Sequence[str] = (),
) -> FileErrors:
    """``vocabulary`` is the recogniser's. Any of ``noise`` that matches nothing is reported."""
    if vocabulary is None:
        vocabulary = _words_with_apostrophes(hypothesis)
    files = (reference, hypothesis)
    marked = [each.text for file in files if file.format in SCLITE_FORMATS for each in file.records]
    vocabulary = [*literal_words(marked), *vocabulary]
    spellers = [Speller(vocabulary, spelling) for _ in files]
    words, characters, sentences = {}, {}, []
    with Faults() as faults:
        for pair in paired(reference, hypothesis):
            with faults.collecting():
                said, recognised = map(_tokens, pair, files, spellers)
                place = (pair.reference or pair.hypothesis)[0].place
                _require_alignable(said, place)
                _require_alignable(recognised, (pair.hypothesis or pair.reference)[0].place)
                reading = best_reading(said, recognised, place)
                sentences.append(reading.reference)
                words[place] = reading.errors
                characters[place] = count_character_errors(
                    joined(reading.reference), joined(reading.hypothesis)
                )
    for file, speller in zip(files, spellers, strict=True):
        report_changes(speller, str(file.path), prefix="")
    report_unused_noise(noise, spellers, prefix="")
    if _lack_spaces(sentences):
        log.warning(
            "The text seems to have no spaces between its words, so the WER counts whole phrases. "
            "Use the CER, the character error rate."
        )
    return FileErrors(words, characters)


def on_same_words(baseline: Counts, system: Counts) -> tuple[Counts, Counts]:
    """Two files' errors, ready to be compared.

    Where the reference has alternations, they may have read it at different lengths, and the
    system's counts. Where it has a blank line, only one of them may have words.
    """
    wordless = {
        place: ErrorCounts()
        for counts in (baseline, system)
        for place, each in counts.items()
        if not each.words
    }
    before, after = wordless | dict(baseline), wordless | dict(system)
    for place in before.keys() & after.keys():
        before[place] = replace(before[place], words=after[place].words)
    return before, after


def _require_alignable(tokens: Sequence[Token], place: str) -> None:
    """Refuse a text that would take minutes, since time grows with its length times its errors."""
    words = [token.word for token in tokens if isinstance(token, Term)]
    if len(words) > limits.UTTERANCE_WORDS or sum(map(len, words)) > MOST_CHARACTERS:
        raise refusal(
            place,
            f"over the limit of {limits.UTTERANCE_WORDS:,} words or {MOST_CHARACTERS:,} characters "
            "that are aligned in one piece. Give its parts ids of their own",
        )


def _tokens(records: Sequence[Record], file: TranscriptFile, speller: Speller) -> list[Token]:
    if file.format in SCLITE_FORMATS:
        return [
            token for each in records for token in marked_tokens(each.text, speller, each.place)
        ]
    return [token for each in records for token in plain_tokens(each.text, speller)]


def _words_with_apostrophes(hypothesis: TranscriptFile) -> set[str]:
    """A recogniser that writes no punctuation has words such as ``'cause`` from its lexicon."""
    texts = (_QUOTATION.sub("", record.text) for record in hypothesis.records)
    words = {word for text in texts for word in text.split() if not is_marker(word)}
    if any(word[-1] in ".,;!?" or word[0] == '"' for word in words):
        return set()
    return {word for word in words if word.strip("'") not in ("", word)}


def _lack_spaces(sentences: Sequence[Sequence[str]]) -> bool:
    """The words are too long to be words, or too few in a script that needs no spaces."""
    scripts = [is_of_unspaced_script(word[0]) for words in sentences for word in words]
    are_few = len(scripts) <= _FEWEST_WORDS * len(sentences)
    return is_unspaced(sentences) or (are_few and 2 * sum(scripts) > len(scripts))
