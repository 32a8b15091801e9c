"""Loads a whole corpus for training, or one split for evaluation."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from lhotse import CutSet

from combo.corpus.config import CorpusConfig, warn_unused
from combo.corpus.contents import Segmenter, read_contents
from combo.corpus.faults import Faults
from combo.corpus.folder import WHOLE
from combo.corpus.hours import choose_hours
from combo.corpus.language.completion import complete_language
from combo.corpus.layouts import has_splits, open_layout
from combo.corpus.lexicon import Lexicon
from combo.corpus.ngrams.tables import NgramModel
from combo.corpus.orthography.settings import corpus_spelling
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.transcripts import Fate, report_unknown, spell, text_of
from combo.corpus.overlap import Overlap, Sentences, overlap_of
from combo.corpus.perturbation import with_speeds
from combo.corpus.splits import SPLITS, choose_rate, holds_out_segments, read_split, with_held_out

log = logging.getLogger(__name__)

_TRAINING_KEYS = (
    *("sample_rate", "speeds", "lexicon", "lexicon_probabilities", "guess_pronunciations"),
    *("lm", "lm_order", "text", "units"),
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


def load_corpus(
    config: CorpusConfig,
    known: Lexicon | None = None,
    spelling: Spelling | None = None,
    segment: Segmenter | None = None,
) -> Corpus:
    """Read and check a corpus. One :class:`InputError` holds the faults of all its files.

    ``known`` is a checkpoint's lexicon. It supplies the words that the corpus's own lacks.
    ``spelling`` is that checkpoint's rule. ``segment`` cuts long recordings into utterances.
    """
    layout = open_layout(config)
    with Faults() as faults:
        found = read_contents(layout, config, faults, known, spelling, segment=segment)
    train, dev, test = (found.splits[name] for name in SPLITS)
    transcripts = [text_of(cut).split() for cut in train]
    language = complete_language(
        config, found.lexicon, found.model, transcripts, found.text, found.spelling
    )
    sample_rate = choose_rate(config, found.splits)
    sentences = Sentences(found.spelling)
    overlaps = {
        name: overlap_of(list(found.splits[name]), list(train), found.text, copies, sentences)
        for name, copies in found.copies.items()
    }
    return Corpus(
        with_speeds(train, config.speeds or []),
        dev,
        test,
        language.lexicon,
        language.model,
        sample_rate,
        layout.synthetic,
        found.has_lexicon,
        language.sentences,
        found.spelling,
        overlaps,
        sentences.few_phrases([*train, *dev, *test]),
    )


def load_split(
    config: CorpusConfig,
    split: str,
    vocabulary: Collection[str],
    whole: bool = False,
    spelling: Spelling | None = None,
    open_vocabulary: bool = False,
) -> CutSet:
    """Read and check one split, spelt as in ``vocabulary``. It equals :func:`load_corpus`'s,
    but that train keeps any audio that another split has too.

    With ``whole``, which is for aligning, train keeps what other splits would take from it, and
    a root with no splits is read whole. ``spelling`` is the rule of the checkpoint whose
    ``vocabulary`` it is, and ``open_vocabulary`` says that it can spell other words too.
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
        holds_out_segments(cuts, layout, config)  # for its warning
        cuts = with_held_out({"train": cuts}, layout, config, spelling)[split]
    if split == "test" and is_held_out:
        log.warning("Only that part is read. Of a root with no splits, split=%s reads all.", WHOLE)
    spell(cuts, split, vocabulary, spelling, config)
    fate = Fate.SUBWORDS if open_vocabulary else Fate.NOISE if split == "train" else Fate.LOST
    report_unknown(cuts, split, vocabulary, Fate.ALIGNED if whole else fate)
    if split == "train":
        return CutSet.from_cuts(choose_hours(cuts, config.hours, config.hours_seed))
    warn_unused(config, ["hours"], "it limits only the train split")
    return CutSet.from_cuts(cuts)
