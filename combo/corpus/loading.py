"""Loading a whole corpus for training, or one split for evaluation.

:func:`load_corpus` gives all that a Kaldi recipe has in ``data/`` before it extracts features: the
train, dev and test sets, a lexicon and a language model, all in one spelling. Most of the work is
in :func:`read_contents`, which ``combo check`` shares. :func:`load_split` reads one split in the
spelling of a checkpoint.
"""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lhotse import CutSet, MonoCut

from combo.audio.pieces import is_long
from combo.audio.samples import with_speed_perturbation
from combo.common.errors import Faults, report
from combo.config.corpus import CorpusConfig, warn_unused
from combo.corpus.folder import WHOLE
from combo.corpus.layouts import Layout, has_splits, open_layout, report_unread
from combo.corpus.overlap import Overlap, SentenceKeys, overlap_of
from combo.corpus.splits import (
    SPLITS,
    Copies,
    Splits,
    choose_hours,
    choose_rate,
    kept_for_training,
    read_split,
    read_splits,
    report_too_long,
    too_long_to_hold_out,
    training_split,
    with_held_out,
    without_copies,
)
from combo.corpus.transcripts import (
    OovPolicy,
    forget_written,
    keep_written,
    report_unknown,
    respell,
    spell,
    text_of,
    words_in,
    writing_of,
)
from combo.language.g2p import Pronouncer
from combo.language.lexicon import Lexicon, grapheme_lexicon, read_lexicon, with_letters_of
from combo.language.marks import with_letters_of_text
from combo.language.ngram import NgramModel, read_arpa
from combo.language.orthography import corpus_spelling, report_letter_groups
from combo.language.preparation import complete_language, complete_lexicon
from combo.language.spelling import Spelling
from combo.language.writing import Writing

log = logging.getLogger(__name__)

# These settings of a corpus have no effect where a checkpoint is only evaluated.
_TRAINING_KEYS = (
    "sample_rate",
    "speeds",
    "untranscribed",
    "lexicon",
    "lexicon_probabilities",
    "guess_pronunciations",
    "lm",
    "lm_order",
    "text",
    "units",
)


@dataclass(frozen=True)
class Corpus:
    """All that training needs. Each cut has one supervision, spelt as in the lexicon."""

    train: CutSet
    dev: CutSet
    test: CutSet
    lexicon: Lexicon
    language_model: NgramModel
    sample_rate: int
    synthetic: bool
    has_lexicon: bool = True  # in a file
    sentences: Sequence[Sequence[str]] | None = None  # from which the LM was estimated, if it was
    spelling: Spelling = field(default_factory=Spelling)
    overlaps: Mapping[str, Overlap] = field(default_factory=dict)  # of dev and test with train
    few_phrases: int | None = None  # their number, if all speech is of one small set
    writing: Writing | None = None  # the capitals and punctuation of the training text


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
    too_long: Sequence[str] = ()  # recordings that a run segments before it holds any speech out


# A function that gives the cuts of train, with segments in place of the long ones.
Segmenter = Callable[[Contents], list[MonoCut]]


def load_corpus(
    config: CorpusConfig,
    known: Lexicon | None = None,
    spelling: Spelling | None = None,
    segment: Segmenter | None = None,
) -> Corpus:
    """Read and check a corpus, and complete its lexicon and language model.

    Args:
        known: A checkpoint's lexicon. It supplies the words that the corpus's own lacks.
        spelling: That checkpoint's spelling rule.
        segment: What cuts long training recordings into utterances.

    Raises:
        InputError: One error holds the faults of all the corpus's files.
    """
    layout = open_layout(config)
    with Faults() as faults:
        contents = read_contents(layout, config, faults, known, spelling, segment=segment)
    train, dev, test = (contents.splits[name] for name in SPLITS)
    writing = writing_of(train, config, contents.spelling)
    forget_written([*train, *dev, *test])  # A stage that gets dev or test gets no text of theirs.
    transcripts = [text_of(cut).split() for cut in train]
    language = complete_language(
        config, contents.lexicon, contents.model, transcripts, contents.text, contents.spelling
    )
    sample_rate = choose_rate(config, contents.splits)
    sentences = SentenceKeys(contents.spelling)
    overlaps = {
        name: overlap_of(list(contents.splits[name]), list(train), contents.text, copies, sentences)
        for name, copies in contents.copies.items()
    }
    return Corpus(
        with_speed_perturbation(train, config.speeds or []),
        dev,
        test,
        language.lexicon,
        language.model,
        sample_rate,
        layout.synthetic,
        contents.has_lexicon,
        language.sentences,
        contents.spelling,
        overlaps,
        sentences.few_phrases([*train, *dev, *test]),
        writing=writing,
    )


def load_split(
    config: CorpusConfig,
    split: str,
    vocabulary: Collection[str],
    whole: bool = False,
    spelling: Spelling | None = None,
    open_vocabulary: bool = False,
) -> CutSet:
    """Read and check one split, spelt as in a checkpoint's ``vocabulary``.

    It equals that of :func:`load_corpus`, but that train keeps any audio that another split has
    too.

    Args:
        whole: This is for aligning. Train keeps what other splits would take from it, and a root
            with no splits is read whole.
        spelling: The checkpoint's spelling rule.
        open_vocabulary: The checkpoint can spell words that its vocabulary lacks.
    """
    spelling = corpus_spelling(config, spelling)
    warn_unused(config, _TRAINING_KEYS, "the checkpoint brings its own")
    layout = open_layout(config)
    if whole and split in SPLITS and not has_splits(layout):
        split = WHOLE
    is_held_out = split in layout.held_out
    with Faults() as faults:
        cuts = read_split(layout, "train" if is_held_out else split, config, faults, spelling)
    if is_held_out or (split == "train" and not whole):
        report_too_long(too_long_to_hold_out(cuts, layout, config), layout)
        cuts = with_held_out({"train": cuts}, layout, config, spelling)[split]
    if split == "test" and is_held_out:
        log.warning("Only that part is read. Of a root with no splits, split=%s reads all.", WHOLE)
    spell(cuts, split, vocabulary, spelling, config)
    if whole:
        policy = OovPolicy.ALIGNED
    elif open_vocabulary:
        policy = OovPolicy.SUBWORDS
    elif split == "train":
        policy = OovPolicy.NOISE
    else:
        policy = OovPolicy.LOST
    report_unknown(cuts, split, vocabulary, policy)
    if split == "train":
        return CutSet.from_cuts(choose_hours(cuts, config.hours, config.hours_seed))
    warn_unused(config, ["hours"], "it limits only the train split")
    return CutSet.from_cuts(cuts)


def read_contents(
    layout: Layout,
    config: CorpusConfig,
    faults: Faults,
    known: Lexicon | None = None,
    trained: Spelling | None = None,
    whole: bool = False,
    segment: Segmenter | None = None,
    may_be_undivided: bool = False,
) -> Contents:
    """Read all the files of a corpus, and bring its transcripts, lexicon and LM to one spelling.

    Args:
        faults: Faults are added here, and as much is read as they allow.
        known: A checkpoint's lexicon.
        trained: That checkpoint's spelling rule.
        whole: The corpus may be too small to train on, and a root with no splits gives the one
            split ``all``.
        segment: What cuts long training recordings into utterances. It is called only if any is
            long.
        may_be_undivided: It is no fault if train has too few utterances to hold any out.
    """
    # The lexicon comes first, since it may add letters to the spelling rule.
    path = Path(config.lexicon).expanduser() if config.lexicon else layout.lexicon()
    has_lexicon, lexicon_faults = path is not None, Faults()
    given_lexicon, spelling = _given_lexicon(path, config, lexicon_faults, known or {}, trained)
    are_letters = not has_lexicon and not known  # whether letters will serve as phones
    splits = read_splits(layout, config, faults, spelling)
    report_unread(layout)
    faults.found += lexicon_faults.found
    if are_letters and trained is None and "train" in splits:
        with faults.collecting():
            spelling = _with_letters_of_train(splits["train"], layout, config, spelling)
    spell(_all_cuts(splits), "Transcripts", given_lexicon, spelling, config, are_letters)

    def lexicon_for(train: Sequence[MonoCut]) -> Lexicon:
        """Return the lexicon that goes with these training cuts, and respell all cuts by it."""
        lexicon = grapheme_lexicon(words_in(train), spelling) if are_letters else given_lexicon
        respell(_all_cuts(splits), lexicon, spelling)
        return lexicon

    def cut_long_recordings() -> None:
        if not segment or faults.found:
            return
        if any(is_long(cut, untimed=True) for cut in splits["train"]):
            lexicon = lexicon_for(splits["train"])
            so_far = Contents(_as_cut_sets(splits), lexicon, spelling, has_lexicon)
            splits["train"] = segment(so_far)
            keep_written(splits["train"], so_far.splits["train"], spelling)

    # Whole recordings are held out before train is cut into segments, unless they are too long.
    too_long = too_long_to_hold_out(splits.get("train", []), layout, config)
    report_too_long(too_long, layout)
    if too_long:
        cut_long_recordings()
    is_one_split = whole and not has_splits(layout)
    listed = {WHOLE: splits["train"]} if is_one_split and splits else dict(splits)
    with (Faults() if may_be_undivided else faults).collecting():
        splits = _divide_train(splits, layout, config, whole, spelling)
    copies: Copies = {}
    if "train" in splits:
        splits["train"], copies = without_copies(splits, spelling)
    if not too_long:
        cut_long_recordings()
    name = training_split(splits)
    train = splits.get(name, [])
    if train:
        train = splits[name] = choose_hours(train, config.hours, config.hours_seed)

    # A lexicon of letters is made only from what is trained on, so that it knows nothing held out.
    lexicon = lexicon_for(train)
    model: NgramModel | None = None
    text: list[list[str]] = []
    report_letter_groups(lexicon, spelling, config)
    with faults.collecting():
        model = _read_model(layout, config, lexicon, spelling, has_lexicon)
    with faults.collecting():
        transcripts = map(text_of, train)
        lexicon, text = complete_lexicon(config, lexicon, has_lexicon, model, transcripts, spelling)
        respell([*_all_cuts(listed), *train], lexicon, spelling)
    contents = Contents(
        _as_cut_sets(splits), lexicon, spelling, has_lexicon, model, text, copies, listed, too_long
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
    """Return the words of the file and of the checkpoint, and the spelling rule."""
    spelling = corpus_spelling(config, trained)
    if path is None:
        warn_unused(config, ["lexicon_probabilities"], "there is no lexicon file")
        source = (
            "the checkpoint's" if known else "the letters of the training words as their phones"
        )
        log.info("There is no lexicon: using %s.", source)
        return known, spelling
    lexicon: Lexicon = {}
    with faults.collecting():
        lexicon = read_lexicon(path, config.encoding, config.lexicon_probabilities, spelling)
    if not trained:
        spelling = with_letters_of(lexicon, spelling, config.punctuation or "")
    if not trained and spelling.sounds and not Pronouncer(lexicon, spelling).is_spelt:
        faults.add(
            path,
            "the lexicon gives other phones than corpus.digraphs or corpus.letter_to_sound does. "
            "Leave out either the lexicon or that setting",
        )
    covered = set(map(spelling.fold, lexicon))
    others = {
        word: variants for word, variants in known.items() if spelling.fold(word) not in covered
    }
    return lexicon | others, spelling


def _with_letters_of_train(
    train: list[MonoCut], layout: Layout, config: CorpusConfig, spelling: Spelling
) -> Spelling:
    """Return the rule with the marks that are letters, on which held-out text has no say."""
    trained_on = kept_for_training(train, layout, config, spelling)
    transcripts = [(cut.place, text_of(cut)) for cut in trained_on]
    return with_letters_of_text(transcripts, spelling, config.punctuation or "")


def _divide_train(
    splits: Splits, layout: Layout, config: CorpusConfig, whole: bool, spelling: Spelling
) -> Splits:
    """Return the splits, with those that the layout lacks held out of train if they can be."""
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
    """Report each split's unknown words, and add a fault if the lexicon has no word of train."""
    train, lexicon = training_split(contents.splits), contents.lexicon
    has_words = contents.has_lexicon or contents.model is not None
    is_open = units == "subwords" or (units == "auto" and not has_words)
    held_out_policy = OovPolicy.SUBWORDS if is_open else OovPolicy.LOST
    for name, cuts in contents.splits.items():
        report_unknown(cuts, name, lexicon, OovPolicy.NOISE if name == train else held_out_policy)
    spoken = words_in(contents.splits.get(train, []))
    if not faults.found and not any(word in lexicon for word in spoken):
        faults.add(train, "no word of the transcripts is in the lexicon")


def _all_cuts(splits: Splits) -> list[MonoCut]:
    return [cut for cuts in splits.values() for cut in cuts]


def _as_cut_sets(splits: Splits) -> dict[str, CutSet]:
    return {name: CutSet.from_cuts(cuts) for name, cuts in splits.items()}
