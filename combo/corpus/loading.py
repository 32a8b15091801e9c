"""Loads a whole corpus for training, one split for evaluation, or bare audio to transcribe."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from lhotse import CutSet, MonoCut

from combo.common.errors import require
from combo.corpus.arpa import NgramModel, read_arpa
from combo.corpus.audio_folder import find_audio
from combo.corpus.config import CorpusConfig
from combo.corpus.estimation import estimate_ngram
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.holdout import hold_out
from combo.corpus.hours import choose_hours
from combo.corpus.layouts import Layout, open_layout
from combo.corpus.lexicon import Lexicon, grapheme_lexicon, read_lexicon
from combo.corpus.utterances import CutMaker, check_split, report_other_channels
from combo.corpus.words import Speller, fold, is_marker

log = logging.getLogger(__name__)

_HIGHEST_DEFAULT_RATE = 16000
_HOLD_OUT_KEYS = ("dev_fraction", "dev_seed")
_TRAINING_KEYS = ("sample_rate", "lexicon", "lexicon_probabilities", "lm", "lm_order")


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


def load_corpus(config: CorpusConfig, known: Lexicon | None = None) -> Corpus:
    """Read and check a corpus. One :class:`InputError` holds the faults of all its files.

    ``known`` is a checkpoint's lexicon. It supplies the words that the corpus's own lacks.
    """
    layout = open_layout(config)
    lexicon: Lexicon = {}
    model = None
    splits: dict[str, list[MonoCut]] = {}
    with Faults() as faults:
        for split in ("train", "dev", "test") if layout.has_dev else ("train", "test"):
            with faults.collecting():
                splits |= _read_split(layout, split, config)
        with faults.collecting():
            lexicon = _load_lexicon(layout, config, splits.get("train", []), known or {})
        if path := Path(config.lm).expanduser() if config.lm else layout.language_model():
            model = read_arpa(path, lexicon, config.encoding)
            _warn_unused(config, ["lm_order"], f"{path} is the language model")

    train, dev, test = (_spell(splits[name], name, lexicon) for name in ("train", "dev", "test"))
    if not any(word in lexicon for cut in train for word in _words(cut)):
        raise refusal("train", "no word of the transcripts is in the lexicon")
    if model is None:
        log.info("There is no language model: estimating one from the training transcripts.")
        model = estimate_ngram(map(_words, train), lexicon, config.lm_order)
    sample_rate = config.sample_rate or _default_rate(train)
    low = [cut.id for cuts in splits.values() for cut in cuts if cut.sampling_rate < sample_rate]
    report(f"Audio below the model's {sample_rate} Hz. Consider a lower corpus.sample_rate", low)
    train = choose_hours(train, config.hours, config.hours_seed)
    return Corpus(train, dev, test, lexicon, model, sample_rate, layout.synthetic)


def load_split(config: CorpusConfig, split: str, vocabulary: Collection[str]) -> CutSet:
    """Read and check one split, spelt as in ``vocabulary``. It equals :func:`load_corpus`'s."""
    _warn_unused(config, _TRAINING_KEYS, "the checkpoint brings its own")
    layout = open_layout(config)
    held_out = split == "dev" and not layout.has_dev
    cuts = _read_split(layout, "train" if held_out else split, config)[split]
    spelt = _spell(cuts, split, vocabulary)
    if split == "train":
        return choose_hours(spelt, config.hours, config.hours_seed)
    _warn_unused(config, ["hours"], "it limits only the train split")
    return spelt


def cuts_from_audio(path: Path, channel: int = 0) -> CutSet:
    """A cut, with no text, for an audio file or for each one below a folder.

    Ids are file stems. If two subfolders share a stem, all ids are paths such as ``anna/01``;
    two files that differ only in their suffix are refused. Each file is its own speaker.
    """
    require(channel >= 0, "The channel must be 0 or more.")
    maker, cuts = CutMaker(channel), []
    with Faults() as faults:
        for utterance in find_audio(Path(path).expanduser()):
            with faults.collecting():
                cuts.append(maker.cut(utterance))
    report_other_channels(cuts, channel)
    return CutSet.from_cuts(cuts)


def _read_split(layout: Layout, split: str, config: CorpusConfig) -> dict[str, list[MonoCut]]:
    """A split by its name, with the dev split beside it if that is held out of this one."""
    cuts = check_split(layout.utterances(split), split, config.channel, training=split == "train")
    if split == "train" and not layout.has_dev:
        train, dev = hold_out(cuts, config.dev_fraction, config.dev_seed)
        return {"train": train, "dev": dev}
    if split == "dev":
        _warn_unused(config, _HOLD_OUT_KEYS, "the corpus has a dev split")
    return {split: cuts}


def _load_lexicon(
    layout: Layout, config: CorpusConfig, train: list[MonoCut], known: Lexicon
) -> Lexicon:
    if path := Path(config.lexicon).expanduser() if config.lexicon else layout.lexicon():
        own = read_lexicon(path, config.encoding, config.lexicon_probabilities)
        covered = set(map(fold, own))
        return own | {word: each for word, each in known.items() if fold(word) not in covered}
    _warn_unused(config, ["lexicon_probabilities"], "there is no lexicon file")
    if known:
        log.info("There is no lexicon: using the checkpoint's.")
        return known
    log.info("There is no lexicon: using the letters of the training words as their phones.")
    speller = Speller()
    return grapheme_lexicon(word for cut in train for word in speller.words(_text(cut)))


def _spell(cuts: list[MonoCut], split: str, vocabulary: Collection[str]) -> CutSet:
    """Normalise the transcripts, and report the words that the vocabulary lacks."""
    speller = Speller(vocabulary)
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
    report(f"{split}: {share:.1%} of the words are not in the lexicon, and {fate}", missing)
    return CutSet.from_cuts(spelt)


def _text(cut: MonoCut) -> str:
    return cut.supervisions[0].text or ""


def _words(cut: MonoCut) -> list[str]:
    return _text(cut).split()


def _default_rate(cuts: Iterable[MonoCut]) -> int:
    rates = Counter(min(cut.sampling_rate, _HIGHEST_DEFAULT_RATE) for cut in cuts)
    return rates.most_common(1)[0][0]


def _warn_unused(config: CorpusConfig, keys: Iterable[str], reason: str) -> None:
    for key in keys:
        if getattr(config, key) != getattr(CorpusConfig, key):
            log.warning("corpus.%s has no effect here, because %s.", key, reason)
