"""Loads a whole corpus for training, one split for evaluation, or bare audio to transcribe."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from lhotse import CutSet, MonoCut

from combo.common.errors import require
from combo.corpus.arpa import NgramModel, read_arpa
from combo.corpus.audio_folder import find_audio
from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Faults, report
from combo.corpus.folder import WHOLE
from combo.corpus.holdout import hold_out
from combo.corpus.hours import choose_hours
from combo.corpus.language import complete_language
from combo.corpus.layouts import Layout, open_layout
from combo.corpus.lexicon import Lexicon, grapheme_lexicon, read_lexicon
from combo.corpus.perturbation import with_speeds
from combo.corpus.spelling import Spelling
from combo.corpus.spelling_settings import choose_spelling
from combo.corpus.utterances import audio_cuts, check_split
from combo.corpus.words import Speller, is_marker

log = logging.getLogger(__name__)

SPLITS = ("train", "dev", "test")

_HIGHEST_DEFAULT_RATE = 16000
_HOLD_OUT_KEYS = ("dev_fraction", "dev_seed")
_TRAINING_KEYS: tuple[str, ...] = (
    "sample_rate",
    "lexicon",
    "lexicon_probabilities",
    "lm",
    "lm_order",
    "speeds",
)
_TRAINING_KEYS += ("text", "units", "guess_pronunciations")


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
    has_lexicon: bool  # in a file
    sentences: Sequence[Sequence[str]] | None  # from which the LM was estimated, if it was
    spelling: Spelling = field(default_factory=Spelling)


class CorpusFiles(NamedTuple):
    """What a corpus's files hold, as far as their faults allow."""

    splits: dict[str, CutSet]
    lexicon: Lexicon
    model: NgramModel | None  # from an ARPA file
    spelling: Spelling


def load_corpus(
    config: CorpusConfig, known: Lexicon | None = None, spelling: Spelling | None = None
) -> Corpus:
    """Read and check a corpus. One :class:`InputError` holds the faults of all its files.

    ``known`` is a checkpoint's lexicon. It supplies the words that the corpus's own lacks.
    ``spelling`` is that checkpoint's rule.
    """
    layout = open_layout(config)
    with Faults() as faults:
        splits, lexicon, model, spelling = read_corpus(layout, config, faults, known, spelling)
    train, dev, test = (splits[name] for name in SPLITS)
    lexicon, model, sentences = complete_language(config, lexicon, model, list(map(_words, train)))
    has_lexicon = bool(config.lexicon or layout.lexicon())
    sample_rate = choose_rate(config, splits)
    train = with_speeds(choose_hours(train, config.hours, config.hours_seed), config.speeds or [])
    return Corpus(
        train,
        dev,
        test,
        lexicon,
        model,
        sample_rate,
        layout.synthetic,
        has_lexicon,
        sentences,
        spelling,
    )


def read_files(
    layout: Layout, config: CorpusConfig, known: Lexicon, faults: Faults
) -> tuple[dict[str, CutSet], Lexicon, NgramModel | None]:
    """The splits, the lexicon and any ARPA model, as far as their ``faults`` allow."""
    return read_corpus(layout, config, faults, known)[:3]


def read_corpus(
    layout: Layout,
    config: CorpusConfig,
    faults: Faults,
    known: Lexicon | None = None,
    trained: Spelling | None = None,
) -> CorpusFiles:
    """Read all files, adding to ``faults``. ``known`` and ``trained`` come from a checkpoint."""
    spelling = choose_spelling(config, trained)
    splits: dict[str, list[MonoCut]] = {}
    lexicon, model = {}, None
    for split in SPLITS:
        if split not in layout.held_out:
            with faults.collecting():
                splits[split] = _read_split(layout, split, config, faults)
    if splits.get("train"):
        with faults.collecting():
            splits |= _with_held_out(splits["train"], layout, config)
    with faults.collecting():
        lexicon = _load_lexicon(layout, config, splits.get("train", []), known or {}, spelling)
    if path := Path(config.lm).expanduser() if config.lm else layout.language_model():
        _warn_unused(config, ["lm_order"], f"{path} is the language model")
        with faults.collecting():
            model = read_arpa(path, lexicon, config.encoding, spelling)
    spelt = {
        name: _spell(splits[name], name, lexicon, spelling) for name in SPLITS if splits.get(name)
    }
    spoken = (word for cut in spelt.get("train", []) for word in _words(cut))
    if not faults.found and not any(word in lexicon for word in spoken):
        faults.add("train", "no word of the transcripts is in the lexicon")
    return CorpusFiles(spelt, lexicon, model, spelling)


def choose_rate(config: CorpusConfig, splits: Mapping[str, CutSet]) -> int:
    """The model's sample rate. Audio of a lower one is reported."""
    rates = Counter(min(cut.sampling_rate, _HIGHEST_DEFAULT_RATE) for cut in splits["train"])
    rate = config.sample_rate or rates.most_common(1)[0][0]
    low = [cut.id for cuts in splits.values() for cut in cuts if cut.sampling_rate < rate]
    report(f"Audio below the model's {rate} Hz. Consider a lower corpus.sample_rate", low)
    return rate


def load_split(
    config: CorpusConfig,
    split: str,
    vocabulary: Collection[str],
    whole: bool = False,
    spelling: Spelling | None = None,
    open_vocabulary: bool = False,
) -> CutSet:
    """Read and check one split, spelt as in ``vocabulary``. It equals :func:`load_corpus`'s.

    With ``whole``, train keeps what other splits would take from it. ``spelling`` is the rule
    of the checkpoint whose ``vocabulary`` it is, and ``open_vocabulary`` says that the checkpoint
    can spell other words too.
    """
    spelling = choose_spelling(config, spelling)
    _warn_unused(config, _TRAINING_KEYS, "the checkpoint brings its own")
    layout = open_layout(config)
    is_held_out = split in layout.held_out
    with Faults() as faults:
        cuts = _read_split(layout, "train" if is_held_out else split, config, faults)
    if is_held_out or (split == "train" and not whole):
        cuts = _with_held_out(cuts, layout, config)[split]
    if split == "test" and is_held_out:
        log.warning("Only that part is read. Of a root with no splits, split=%s reads all.", WHOLE)
    spelt = _spell(cuts, split, vocabulary, spelling, open_vocabulary)
    if split == "train":
        return choose_hours(spelt, config.hours, config.hours_seed)
    _warn_unused(config, ["hours"], "it limits only the train split")
    return spelt


def cuts_from_audio(path: Path, channel: int | None = None) -> CutSet:
    """A cut, with no text, for an audio file or for each one below a folder.

    Ids are file stems. If two subfolders share a stem, all ids are paths such as ``anna/01``;
    two files that differ only in their suffix are refused. Each file is its own speaker.
    """
    require((channel or 0) >= 0, "The channel must be 0 or more.")
    return CutSet.from_cuts(audio_cuts(find_audio(Path(path).expanduser()), channel))


def _read_split(layout: Layout, split: str, config: CorpusConfig, faults: Faults) -> list[MonoCut]:
    if split == "dev" and not layout.held_out:
        _warn_unused(config, _HOLD_OUT_KEYS, "the corpus has a dev split")
    return check_split(layout.utterances(split, faults), split, config.channel, faults)


def _with_held_out(
    train: list[MonoCut], layout: Layout, config: CorpusConfig
) -> dict[str, list[MonoCut]]:
    """The splits that the layout takes from ``train``, and what is left of that."""
    splits = {}
    for name in layout.held_out:
        train, splits[name] = hold_out(train, name, config.dev_fraction, config.dev_seed)
    return {"train": train, **splits}


def _load_lexicon(
    layout: Layout, config: CorpusConfig, train: list[MonoCut], known: Lexicon, spelling: Spelling
) -> Lexicon:
    if path := Path(config.lexicon).expanduser() if config.lexicon else layout.lexicon():
        own = read_lexicon(path, config.encoding, config.lexicon_probabilities, spelling)
        covered = set(map(spelling.fold, own))
        return own | {
            word: each for word, each in known.items() if spelling.fold(word) not in covered
        }
    _warn_unused(config, ["lexicon_probabilities"], "there is no lexicon file")
    if known:
        log.info("There is no lexicon: using the checkpoint's.")
        return known
    log.info("There is no lexicon: using the letters of the training words as their phones.")
    speller = Speller((), spelling)
    return grapheme_lexicon((word for cut in train for word in speller.words(_text(cut))), spelling)


def _spell(
    cuts: list[MonoCut],
    split: str,
    vocabulary: Collection[str],
    spelling: Spelling,
    is_open: bool = False,
) -> CutSet:
    """Normalise the transcripts, and report the words that the vocabulary lacks."""
    speller = Speller(vocabulary, spelling)
    spelt = []
    for cut in cuts:
        text = " ".join(speller.words(_text(cut)))
        spelt.append(replace(cut, supervisions=[replace(cut.supervisions[0], text=text)]))
    counts = Counter(word for cut in spelt for word in _words(cut))
    spoken = {word: count for word, count in counts.most_common() if not is_marker(word)}
    known = set(vocabulary)
    missing = [word for word in spoken if word not in known]
    share = sum(spoken[word] for word in missing) / max(sum(spoken.values()), 1)
    fate = "are trained as spoken noise" if split == "train" else "cannot be recognised"
    if is_open:
        fate = "can be recognised only through their parts"
    if known:
        report(f"{split}: {share:.1%} of the words are not in the lexicon, and {fate}", missing)
    return CutSet.from_cuts(spelt)


def _text(cut: MonoCut) -> str:
    return cut.supervisions[0].text or ""


def _words(cut: MonoCut) -> list[str]:
    return _text(cut).split()


def _warn_unused(config: CorpusConfig, keys: Iterable[str], reason: str) -> None:
    for key in keys:
        if getattr(config, key) != getattr(CorpusConfig(), key):
            log.warning("corpus.%s has no effect here, because %s.", key, reason)
