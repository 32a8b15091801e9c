"""How well drafts have their capitals, punctuation, doubtful words and phones.

    python scripts/benchmark_drafts.py CHECKPOINT CORPUS SPLIT

Each utterance of the split is drafted whole, as an empty annotation of an ELAN file would be.
Capitals and marks are judged on the words that were recognised rightly, beside the lexicon's own
forms and a rule that starts each phrase with a capital and ends it with a full stop. Phones are
judged against the letters of the transcript, so the checkpoint must have letters as its phones.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import combo
from combo.config.corpus import CorpusConfig
from combo.config.drafts import DraftConfig
from combo.corpus.loading import load_split
from combo.corpus.transcripts import text_of, words_as_written
from combo.language.spelling import Spelling
from combo.outputs.drafts import draft_turns
from combo.scoring.errors import ErrorCounts, aligned_words, count_errors
from combo.scoring.hypotheses import Word
from combo.system.phones import heard_phones, phone_recogniser


class Utterance(NamedTuple):
    """What was said, as it is written, and what was recognised, plain and as the draft has it."""

    written: list[str]
    plain: list[str]
    drafted: Sequence[Word]
    phones: list[str]


def parts(form: str, spelling: Spelling) -> tuple[str, str]:
    """Return a written word without its marks, and the first mark of a sentence that follows it."""
    start, end = spelling.bare_span(form)
    return form[start:end], next((mark for mark in form[end:] if mark in ".,?!;:"), "")


def paired(utterance: Utterance, spelling: Spelling) -> Iterator[tuple[int, str | None]]:
    """Yield the index of each recognised word, with its written form if it is right."""
    said = [spelling.fold(parts(form, spelling)[0]) for form in utterance.written]
    forms, index = iter(utterance.written), 0
    for reference, word in aligned_words(said, list(map(spelling.fold, utterance.plain))):
        form = None if reference is None else next(forms)
        if word is not None:
            yield index, form if word == reference else None
            index += 1


def writing_line(
    utterances: list[Utterance], write: Callable[[Utterance], list[str]], spelling: Spelling
) -> str:
    """Return how often ``write`` gives a right word its case, and the mark that follows it."""
    pairs = []
    for utterance in utterances:
        ours = write(utterance)
        right = ((ours[index], form) for index, form in paired(utterance, spelling) if form)
        pairs += [(parts(ours, spelling), parts(form, spelling)) for ours, form in right]
    marks = [(ours[1], theirs[1]) for ours, theirs in pairs]
    found = sum(ours == theirs != "" for ours, theirs in marks)
    given, wanted = (sum(map(bool, side)) for side in zip(*marks, strict=True))
    return (
        f"case {fmean(ours[0] == theirs[0] for ours, theirs in pairs):.1%}, "
        f"mark {fmean(ours == theirs for ours, theirs in marks):.1%}, "
        f"precision {found / max(given, 1):.1%}, recall {found / wanted:.1%}, of {len(pairs)} words"
    )


def doubtful_line(utterances: list[Utterance], limit: float, spelling: Spelling) -> str:
    """Return the share of the words that are marked, and of the wrong words that they hold."""
    words = [
        ((utterance.drafted[index].confidence or 0) < limit, form is None)
        for utterance in utterances
        for index, form in paired(utterance, spelling)
    ]
    marked, wrong = (sum(column) for column in zip(*words, strict=True))
    both = words.count((True, True))
    return (
        f"below {limit}: {marked / len(words):.1%} of the words, {both / wrong:.1%} of the wrong "
        f"ones; {both / max(marked, 1):.1%} of the marked are wrong, and "
        f"{(wrong - both) / (len(words) - marked):.1%} of the others"
    )


def main(checkpoint: str, root: str, split: str) -> None:
    system, config = combo.load(checkpoint), DraftConfig()
    vocabulary, spelling = system.vocabulary, system.vocabulary.spelling
    known = vocabulary.whole_words
    cuts = list(load_split(CorpusConfig("folder", root), split, known, spelling=spelling))
    written, hypotheses = words_as_written(cuts, known, spelling), system.transcribe_cuts(cuts)
    phones, utterances = heard_phones(phone_recogniser(system), cuts), []
    for cut in cuts:
        (turn,) = draft_turns(cut, hypotheses[cut.id], vocabulary, config, whole=True)
        heard = [phone.text for phone in phones[cut.id]]
        utterances.append(
            Utterance(written[cut.id], hypotheses[cut.id].text.split(), turn.words, heard)
        )

    writers: dict[str, Callable[[Utterance], list[str]]] = {
        "lexicon": lambda utterance: utterance.plain,
        "rule": lambda utterance: f"{' '.join(utterance.plain).capitalize()}.".split(),
        "draft": lambda utterance: [word.text for word in utterance.drafted],
    }
    for name, write in writers.items():
        print(f"{name}: {writing_line(utterances, write, spelling)}")
    for limit in (config.doubtful_below, 0.9):
        print(doubtful_line(utterances, limit, spelling))

    def letters(text: str) -> list[str]:
        return [phone for word in text.split() for phone in spelling.phones(word)]

    errors = {"heard": ErrorCounts(), "of the words": ErrorCounts()}
    for cut, utterance in zip(cuts, utterances, strict=True):
        said = letters(text_of(cut))
        errors["heard"] += count_errors(said, utterance.phones)
        errors["of the words"] += count_errors(said, letters(" ".join(utterance.plain)))
    for name, counts in errors.items():
        print(f"phones {name}: {counts.wer:.1f}% errors")


if __name__ == "__main__":
    main(*sys.argv[1:])
