"""The cuts of a corpus's splits: those that its files list, and those held out of train."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from lhotse import MonoCut

from combo.common.errors import abridge
from combo.corpus.config import CorpusConfig, warn_unused
from combo.corpus.copies import find_copies
from combo.corpus.discovery.split_names import SPLITS
from combo.corpus.faults import Fault, Faults, InputError, gathering, report
from combo.corpus.folder import WHOLE
from combo.corpus.holdout import hold_out
from combo.corpus.layouts import Layout
from combo.corpus.orthography.conversation import in_plain_notation
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.overlap import Sentences
from combo.corpus.pieces import is_long
from combo.corpus.speaker_names import SpeakerNames
from combo.corpus.usable import check_split

_HIGHEST_DEFAULT_RATE = 16000
_LARGEST_HELD_OUT = 1.5  # the size of one recording, against that of a held-out split
_USUAL_RECURRENCE = 0.05  # the share of a split's utterances that jingles and recaps may be

Splits = dict[str, list[MonoCut]]
Copies = dict[str, dict[str, list[str]]]  # by split and id: the training cuts with the same audio


def read_splits(layout: Layout, config: CorpusConfig, faults: Faults, spelling: Spelling) -> Splits:
    """The splits that the files list and that have any cuts, with their text as written."""
    splits, names = {}, SpeakerNames()
    for name in SPLITS:
        if name not in layout.held_out:
            with faults.collecting():
                splits[name] = read_split(layout, name, config, faults, spelling, names)
    return {name: cuts for name, cuts in splits.items() if cuts}


def read_split(
    layout: Layout,
    split: str,
    config: CorpusConfig,
    faults: Faults,
    spelling: Spelling,
    names: SpeakerNames | None = None,
) -> list[MonoCut]:
    """Return the cuts of a split that the files list, with their words not yet spelt.

    ``names`` knows the speakers of the splits that were read before it.
    """
    if split == "dev" and not layout.held_out:
        warn_unused(config, ["dev_fraction", "dev_seed"], "the corpus has a dev split")
    utterances = (names or SpeakerNames()).unified(layout.utterances(split, faults), split)
    utterances = in_plain_notation(utterances, config.notation, spelling, faults)
    return check_split(utterances, split, config.channel, faults, spelling)


def with_held_out(
    splits: Splits, layout: Layout, config: CorpusConfig, spelling: Spelling
) -> Splits:
    """``splits``, with those that the layout lacks taken from train."""
    found, has_lm = dict(splits), bool(config.lm or layout.language_model())
    for name in layout.held_out:
        found["train"], found[name] = hold_out(
            found["train"], name, config.dev_fraction, config.dev_seed, Sentences(spelling), has_lm
        )
    return {name: found[name] for name in SPLITS if name in found}


def kept_for_training(
    train: list[MonoCut], layout: Layout, config: CorpusConfig, spelling: Spelling
) -> list[MonoCut]:
    """Return the cuts that :func:`with_held_out` will leave in train, and report nothing.

    Those are all of them where only parts of recordings will be held out, or nothing can be.
    """
    logger = logging.getLogger(hold_out.__module__)
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with gathering():
            if holds_out_segments(train, layout, config):
                return train
            return with_held_out({"train": train}, layout, config, spelling)["train"]
    except InputError:
        return train
    finally:
        logger.disabled = was_disabled


def without_copies(splits: Splits, spelling: Spelling) -> tuple[list[MonoCut], Copies]:
    """Return train without the audio that dev or test has too, and the copies in each of those.

    Two kinds stay. A few snatches, such as a programme's jingle, will recur in new speech too.
    And where most of train is shared, the splits are not meant to be apart.
    """
    train, copies, left_out = splits["train"], {}, set()
    for name in sorted(splits.keys() - {"train"}):
        found = find_copies(splits[name], train, Sentences(spelling))
        copies[name] = {key: [copy.original for copy in own] for key, own in found.items()}
        faults = [
            Fault(cut.place, f"{cut.id} has the audio of {abridge(copies[name][cut.id])}")
            for cut in splits[name]
            if cut.id in found
        ]
        originals = {copy.original for own in found.values() for copy in own}
        is_exact = any(copy.is_exact for own in found.values() for copy in own)
        if not is_exact and len(found) < _USUAL_RECURRENCE * len(splits[name]):
            report(f"{name}: utterances whose sound recurs in train, as a jingle's does", [*found])
        elif 2 * len(originals) > len(train):
            report(f"{name}: audio that is in train too, so that its error rate is false", faults)
        else:
            report(f"{name}: audio that is in train too, where it is left out", faults)
            left_out |= originals
    return [cut for cut in train if cut.id not in left_out], copies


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
