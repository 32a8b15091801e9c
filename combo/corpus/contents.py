"""Reads all the files of a corpus, and brings its transcripts, lexicon and LM to one spelling."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lhotse import CutSet, MonoCut

from combo.corpus.arpa import read_arpa
from combo.corpus.config import CorpusConfig, warn_unused
from combo.corpus.faults import Faults, report
from combo.corpus.folder import WHOLE
from combo.corpus.g2p.guessing import Pronouncer
from combo.corpus.hours import choose_hours
from combo.corpus.language.completion import complete_lexicon
from combo.corpus.layouts import Layout, has_splits, report_unread
from combo.corpus.letter_marks import with_letters_of
from combo.corpus.lexicon import Lexicon, grapheme_lexicon, read_lexicon
from combo.corpus.ngrams.tables import NgramModel
from combo.corpus.orthography.letter_groups import report_letter_groups
from combo.corpus.orthography.settings import corpus_spelling
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.text_marks import with_letters_of_text
from combo.corpus.orthography.transcripts import (
    Fate,
    report_unknown,
    respell,
    spell,
    text_of,
    words_in,
)
from combo.corpus.pieces import is_long
from combo.corpus.splits import (
    Copies,
    Splits,
    holds_out_segments,
    kept_for_training,
    read_splits,
    training_split,
    with_held_out,
    without_copies,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Contents:
    """What a corpus's files hold. Each cut has one supervision, spelt as in the lexicon."""

    splits: dict[str, CutSet]  # those that have any cuts
    lexicon: Lexicon
    spelling: Spelling
    has_lexicon: bool  # in a file
    model: NgramModel | None = None  # from an ARPA file
    text: Sequence[Sequence[str]] = ()  # the sentences of corpus.text
    copies: Copies = field(default_factory=dict)
    listed: Splits = field(default_factory=dict)  # all that the files hold, before any is set aside


# Gives the cuts of train, with segments in place of the long ones.
Segmenter = Callable[[Contents], list[MonoCut]]


def read_contents(
    layout: Layout,
    config: CorpusConfig,
    faults: Faults,
    known: Lexicon | None = None,
    trained: Spelling | None = None,
    whole: bool = False,
    segment: Segmenter | None = None,
) -> Contents:
    """Read as much as the ``faults``, which it adds to, allow.

    ``known`` and ``trained`` are a checkpoint's lexicon and spelling rule. With ``whole``, a
    corpus may be too small to train on, and a root with no splits gives the one split ``all``.
    ``segment`` is called if a cut of train is long.
    """
    path = Path(config.lexicon).expanduser() if config.lexicon else layout.lexicon()
    has_lexicon, of_lexicon = path is not None, Faults()
    given, spelling = _given_lexicon(path, config, of_lexicon, known or {}, trained)
    are_letters = not has_lexicon and not known
    splits = read_splits(layout, config, faults, spelling)
    report_unread(layout)
    faults.found += of_lexicon.found
    if are_letters and trained is None and "train" in splits:
        with faults.collecting():
            spelling = _with_letters_of_train(splits["train"], layout, config, spelling)
    spell(_cuts(splits), "Transcripts", given, spelling, config, are_letters)

    def lexicon_for(train: Sequence[MonoCut]) -> Lexicon:
        lexicon = grapheme_lexicon(words_in(train), spelling) if are_letters else given
        respell(_cuts(splits), lexicon, spelling)
        return lexicon

    def cut_long_recordings() -> None:
        if segment and not faults.found and any(is_long(c, untimed=True) for c in splits["train"]):
            lexicon = lexicon_for(splits["train"])
            splits["train"] = segment(Contents(_as_sets(splits), lexicon, spelling, has_lexicon))

    if segments_first := holds_out_segments(splits.get("train", []), layout, config):
        cut_long_recordings()
    listed = {WHOLE: splits["train"]} if whole and not has_splits(layout) and splits else {**splits}
    with faults.collecting():
        splits = _divided(splits, layout, config, whole, spelling)
    copies: Copies = {}
    if "train" in splits:
        splits["train"], copies = without_copies(splits, spelling)
    if not segments_first:
        cut_long_recordings()
    if train := splits.get(name := training_split(splits), []):
        train = splits[name] = choose_hours(train, config.hours, config.hours_seed)
    lexicon, model, text = lexicon_for(train), None, list[list[str]]()
    report_letter_groups(lexicon, spelling, config)
    with faults.collecting():
        model = _read_model(layout, config, lexicon, spelling, has_lexicon)
    with faults.collecting():
        transcripts = map(text_of, train)
        lexicon, text = complete_lexicon(config, lexicon, has_lexicon, model, transcripts, spelling)
        respell([*_cuts(listed), *train], lexicon, spelling)
    contents = Contents(
        _as_sets(splits), lexicon, spelling, has_lexicon, model, text, copies, listed
    )
    _check_coverage(contents, config.units, faults)
    return contents


def _given_lexicon(
    path: Path | None,
    config: CorpusConfig,
    faults: Faults,
    known: Lexicon,
    trained: Spelling | None,
) -> tuple[Lexicon, Spelling]:
    """The words of the file and of the checkpoint, and the rule, to which the file may add."""
    spelling = corpus_spelling(config, trained)
    if path is None:
        warn_unused(config, ["lexicon_probabilities"], "there is no lexicon file")
        source = (
            "the checkpoint's" if known else "the letters of the training words as their phones"
        )
        log.info("There is no lexicon: using %s.", source)
        return known, spelling
    own: Lexicon = {}
    with faults.collecting():
        own = read_lexicon(path, config.encoding, config.lexicon_probabilities, spelling)
    spelling = spelling if trained else with_letters_of(own, spelling, config.punctuation or "")
    if not trained and spelling.sounds and not Pronouncer(own, spelling).is_spelt:
        faults.add(
            path,
            "the lexicon gives other phones than corpus.digraphs or corpus.letter_to_sound does. "
            "Leave out either the lexicon or that setting",
        )
    covered = set(map(spelling.fold, own))
    others = {word: each for word, each in known.items() if spelling.fold(word) not in covered}
    return own | others, spelling


def _with_letters_of_train(
    train: list[MonoCut], layout: Layout, config: CorpusConfig, spelling: Spelling
) -> Spelling:
    """Return the rule with the marks that are letters, on which held-out text has no say."""
    kept = kept_for_training(train, layout, config, spelling)
    transcripts = [(cut.place, text_of(cut)) for cut in kept]
    return with_letters_of_text(transcripts, spelling, config.punctuation or "")


def _divided(
    splits: Splits, layout: Layout, config: CorpusConfig, whole: bool, spelling: Spelling
) -> Splits:
    if "train" not in splits:
        return splits
    is_too_small = whole and len(splits["train"]) <= len(layout.held_out)
    if is_too_small and not any(is_long(cut, untimed=True) for cut in splits["train"]):
        heading = f"Too few utterances to train on, and hold out {' and '.join(layout.held_out)}"
        report(heading, [cut.id for cut in splits["train"]])
    if whole and not has_splits(layout):
        return {WHOLE: splits["train"]}
    return splits if is_too_small else with_held_out(splits, layout, config, spelling)


def _read_model(
    layout: Layout, config: CorpusConfig, lexicon: Lexicon, spelling: Spelling, has_lexicon: bool
) -> NgramModel | None:
    path = Path(config.lm).expanduser() if config.lm else layout.language_model()
    if path is None:
        return None
    if not config.text:
        warn_unused(config, ["lm_order"], f"{path} is the language model")
    adds_words = config.guess_pronunciations or not has_lexicon
    return read_arpa(path, lexicon, config.encoding, spelling, adds_words)


def _check_coverage(contents: Contents, units: str, faults: Faults) -> None:
    train, lexicon = training_split(contents.splits), contents.lexicon
    has_words = contents.has_lexicon or contents.model is not None
    is_open = units == "subwords" or (units == "auto" and not has_words)
    for name, cuts in contents.splits.items():
        fate = Fate.NOISE if name == train else Fate.SUBWORDS if is_open else Fate.LOST
        report_unknown(cuts, name, lexicon, fate)
    spoken = words_in(contents.splits.get(train, []))
    if not faults.found and not any(word in lexicon for word in spoken):
        faults.add(train, "no word of the transcripts is in the lexicon")


def _cuts(splits: Splits) -> list[MonoCut]:
    return [cut for cuts in splits.values() for cut in cuts]


def _as_sets(splits: Splits) -> dict[str, CutSet]:
    return {name: CutSet.from_cuts(cuts) for name, cuts in splits.items()}
