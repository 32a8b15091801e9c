"""The cuts of a corpus's splits: those that its files list, and those held out of train."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from lhotse import MonoCut

from combo.corpus.config import CorpusConfig, warn_unused
from combo.corpus.discovery.split_names import SPLITS
from combo.corpus.faults import Faults, report
from combo.corpus.folder import WHOLE
from combo.corpus.holdout import hold_out
from combo.corpus.layouts import Layout
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.pieces import is_long
from combo.corpus.usable import check_split

_HIGHEST_DEFAULT_RATE = 16000
_LARGEST_HELD_OUT = 1.5  # the size of one recording, against that of a held-out split

Splits = dict[str, list[MonoCut]]


def read_splits(layout: Layout, config: CorpusConfig, faults: Faults, spelling: Spelling) -> Splits:
    """The splits that the files list and that have any cuts, with their text as written."""
    splits = {}
    for name in SPLITS:
        if name not in layout.held_out:
            with faults.collecting():
                splits[name] = read_split(layout, name, config, faults, spelling)
    return {name: cuts for name, cuts in splits.items() if cuts}


def read_split(
    layout: Layout, split: str, config: CorpusConfig, faults: Faults, spelling: Spelling
) -> list[MonoCut]:
    """The cuts of a split that the files list, with their text as written."""
    if split == "dev" and not layout.held_out:
        warn_unused(config, ["dev_fraction", "dev_seed"], "the corpus has a dev split")
    return check_split(layout.utterances(split, faults), split, config.channel, faults, spelling)


def with_held_out(splits: Splits, layout: Layout, config: CorpusConfig) -> Splits:
    """``splits``, with those that the layout lacks taken from train."""
    found = dict(splits)
    for name in layout.held_out:
        found["train"], found[name] = hold_out(
            found["train"], name, config.dev_fraction, config.dev_seed
        )
    return {name: found[name] for name in SPLITS if name in found}


def holds_out_segments(train: Sequence[MonoCut], layout: Layout, config: CorpusConfig) -> bool:
    """Whether a recording is too large a part of ``train`` to be held out whole. It warns if so."""
    most = _LARGEST_HELD_OUT * config.dev_fraction * sum(cut.duration for cut in train)
    large = [cut.id for cut in train if is_long(cut, untimed=True) and cut.duration > most]
    if large and layout.held_out:
        report(
            f"Recordings too long to hold out whole. A run takes {' and '.join(layout.held_out)} "
            "from their segments, so its error rates are lower than on new recordings. "
            "To read the same splits again, use corpus.root=RUN/segments",
            large,
        )
    return bool(large and layout.held_out)


def training_split(splits: Mapping[str, object]) -> str:
    """The name of the split that would be trained on."""
    return WHOLE if WHOLE in splits else "train"


def choose_rate(config: CorpusConfig, splits: Mapping[str, Iterable[MonoCut]]) -> int:
    """The model's sample rate. Audio of a lower one is reported."""
    train = splits[training_split(splits)]
    rates = Counter(min(cut.sampling_rate, _HIGHEST_DEFAULT_RATE) for cut in train)
    rate = config.sample_rate or rates.most_common(1)[0][0]
    low = [cut.id for cuts in splits.values() for cut in cuts if cut.sampling_rate < rate]
    report(f"Audio below the model's {rate} Hz. Consider a lower corpus.sample_rate", low)
    return rate
