"""The cuts of a corpus's splits: those that its files list, and those held out of train.

:func:`read_splits` reads what the files list. Where dev or test is missing, :func:`with_held_out`
takes it from train, with speakers and sentences of its own if it can, much as Kaldi's
``subset_data_dir_tr_cv.sh`` does. :func:`without_copies` then removes from train any audio that dev
or test has too, and :func:`choose_hours` limits what is left.

Every choice follows from a seed and the corpus alone, so a later command finds the same splits.
"""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from lhotse import MonoCut

from combo.audio.pieces import is_long
from combo.audio.samples import speaker_of
from combo.common.errors import Fault, Faults, InputError, abridge, input_error, report
from combo.config.corpus import CorpusConfig, warn_unused
from combo.corpus.audio_folder import SPLITS
from combo.corpus.folder import WHOLE
from combo.corpus.layouts import Layout
from combo.corpus.overlap import USUAL_REPEATS, SentenceKeys, find_copies, overlap_of, seconds_by
from combo.corpus.transcripts import in_plain_notation
from combo.corpus.utterances import SpeakerNames, check_split
from combo.language.spelling import Spelling

log = logging.getLogger(__name__)

_FEWEST_SPEAKERS = 4  # with fewer, a whole speaker is too much to take from training
_SENTENCES_COST = 1.5  # the speech that training gives up with sentences, against a split's share
_HARMLESS_REPEATS = 0.5  # the share of words that may be in harmless recurring sentences
_SHORT_WORDS = 2  # on average, in sentences that are too short to matter

_HIGHEST_DEFAULT_RATE = 16000  # in Hz
_LARGEST_HELD_OUT = 1.5  # the size of one recording, against that of a held-out split
_USUAL_RECURRENCE = 0.05  # the share of a split's utterances that jingles and recaps may be

_Division = tuple[list[MonoCut], list[MonoCut]]  # the cuts for training, and the held-out ones
Splits = dict[str, list[MonoCut]]
Copies = dict[str, dict[str, list[str]]]  # by split and id: the training cuts with the same audio


def read_splits(layout: Layout, config: CorpusConfig, faults: Faults, spelling: Spelling) -> Splits:
    """Return the splits that the files list and that have any cuts, with their text as written."""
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
    utterances = (names or SpeakerNames()).unify(layout.utterances(split, faults), split)
    utterances = in_plain_notation(utterances, config.notation, spelling, faults)
    return check_split(utterances, split, config.channel, faults, spelling)


def training_split(splits: Mapping[str, object]) -> str:
    """Return the name of the split that would be trained on."""
    return WHOLE if WHOLE in splits else "train"


def with_held_out(
    splits: Splits, layout: Layout, config: CorpusConfig, spelling: Spelling
) -> Splits:
    """Return ``splits`` with those that the layout lacks taken from train, and log how.

    Raises:
        InputError: Train has too few utterances to give any up.
    """
    splits = dict(splits)
    for choice in _choose_held_out(splits["train"], layout, config, spelling):
        _log_held_out(choice)
        splits["train"], splits[choice.name] = choice.train, choice.cuts
    return {name: splits[name] for name in SPLITS if name in splits}


def kept_for_training(
    train: list[MonoCut], layout: Layout, config: CorpusConfig, spelling: Spelling
) -> list[MonoCut]:
    """Return the cuts that :func:`with_held_out` would leave in train.

    Those are all of them where only parts of recordings will be held out, or nothing can be.
    """
    if too_long_to_hold_out(train, layout, config):
        return train
    try:
        choices = list(_choose_held_out(train, layout, config, spelling))
    except InputError:  # with_held_out will raise it again
        return train
    return choices[-1].train if choices else train


def too_long_to_hold_out(
    train: Sequence[MonoCut], layout: Layout, config: CorpusConfig
) -> list[str]:
    """Return the ids of the recordings that are too large a part of train to be held out whole.

    If there are any, train must be cut into segments first. There are none if the layout holds
    nothing out.
    """
    if not layout.held_out:
        return []
    most = _LARGEST_HELD_OUT * config.dev_fraction * sum(cut.duration for cut in train)
    return [cut.id for cut in train if is_long(cut, untimed=True) and cut.duration > most]


def report_too_long(recordings: Sequence[str], layout: Layout) -> None:
    """Warn that the held-out splits will share these recordings with train."""
    report(
        f"Recordings too long to hold out whole. A run takes {' and '.join(layout.held_out)} "
        "from their segments, so its error rates are lower than on new recordings. "
        "To read the same splits again, use corpus.root=RUN/segments",
        recordings,
    )


def without_copies(splits: Splits, spelling: Spelling) -> tuple[list[MonoCut], Copies]:
    """Return train without the audio that dev or test has too, and the copies in each of those.

    Two kinds stay. A few snatches, such as a programme's jingle, will recur in new speech too.
    And where most of train is shared, the splits are not meant to be apart.
    """
    train, copies, left_out = splits["train"], {}, set()
    for name in sorted(splits.keys() - {"train"}):
        matches = find_copies(splits[name], train, SentenceKeys(spelling))
        copies[name] = {
            key: [copy.original for copy in originals_of_cut]
            for key, originals_of_cut in matches.items()
        }
        faults = [
            Fault(cut.place, f"{cut.id} has the audio of {abridge(copies[name][cut.id])}")
            for cut in splits[name]
            if cut.id in matches
        ]
        originals = {
            copy.original for originals_of_cut in matches.values() for copy in originals_of_cut
        }
        is_exact = any(
            copy.is_exact for originals_of_cut in matches.values() for copy in originals_of_cut
        )
        if not is_exact and len(matches) < _USUAL_RECURRENCE * len(splits[name]):
            report(
                f"{name}: utterances whose sound recurs in train, as a jingle's does", [*matches]
            )
        elif 2 * len(originals) > len(train):
            report(f"{name}: audio that is in train too, so that its error rate is false", faults)
        else:
            report(f"{name}: audio that is in train too, where it is left out", faults)
            left_out |= originals
    return [cut for cut in train if cut.id not in left_out], copies


def choose_hours(cuts: list[MonoCut], hours: float | None, seed: int) -> list[MonoCut]:
    """Return the cuts, in their order, that come nearest to ``hours``, or all of them for None.

    The speaker who has given least so far gives the next utterance. With one seed, a shorter
    choice is part of every longer one.
    """
    if hours is None:
        return cuts
    speaker_seconds: dict[str, float] = defaultdict(float)
    turns = []
    for cut in sorted(cuts, key=lambda cut: seeded_rank(cut.id, seed)):
        turns.append((speaker_seconds[cut.supervisions[0].speaker], cut))
        speaker_seconds[cut.supervisions[0].speaker] += cut.duration
    available = sum(speaker_seconds.values()) / 3600
    if available < hours:
        log.warning("corpus.hours=%g is more than the %.3g that train holds.", hours, available)
    chosen: dict[str, str] = {}
    seconds = 0.0
    for _, cut in sorted(turns, key=lambda turn: turn[0]):
        if chosen and seconds + cut.duration / 2 > 3600 * hours:
            break
        chosen[cut.id] = cut.supervisions[0].speaker
        seconds += cut.duration
    speakers = len(set(chosen.values()))
    log.info("Taking %.3g hours of train, from %d of its speakers.", seconds / 3600, speakers)
    return [cut for cut in cuts if cut.id in chosen]


def choose_rate(config: CorpusConfig, splits: Mapping[str, Iterable[MonoCut]]) -> int:
    """Return the model's sample rate in Hz, and report any audio of a lower one.

    Unless it is set, it is the commonest rate of the training cuts, up to 16 kHz.
    """
    train = splits[training_split(splits)]
    rates = Counter(min(cut.sampling_rate, _HIGHEST_DEFAULT_RATE) for cut in train)
    rate = config.sample_rate or rates.most_common(1)[0][0]
    low = [cut.id for cuts in splits.values() for cut in cuts if cut.sampling_rate < rate]
    report(f"Audio below the model's {rate} Hz. Consider a lower corpus.sample_rate", low)
    return rate


def seeded_rank(name: str, seed: int) -> bytes:
    """Return a sort key that shuffles names. A name's key does not depend on the others."""
    return hashlib.sha256(f"{seed} {name}".encode()).digest()


class _HeldOut(NamedTuple):
    """A split that is taken from train, and how it was chosen."""

    name: str
    cuts: list[MonoCut]
    train: list[MonoCut]  # what is left for training
    by_speaker: bool  # or else by utterance
    own_sentences: int | None  # the number of its sentences, if they were kept apart from train's
    unused: int  # the utterances that this left on neither side


def _choose_held_out(
    train: list[MonoCut], layout: Layout, config: CorpusConfig, spelling: Spelling
) -> Iterator[_HeldOut]:
    """Yield each split that the layout lacks, taken from what the one before left of train."""
    has_lm = bool(config.lm or layout.language_model())
    for name in layout.held_out:
        sentences = SentenceKeys(spelling)
        choice = _hold_out(train, name, config.dev_fraction, config.dev_seed, sentences, has_lm)
        yield choice
        train = choice.train


def _hold_out(
    cuts: list[MonoCut],
    name: str,
    fraction: float,
    seed: int,
    sentences: SentenceKeys,
    has_lm: bool,
) -> _HeldOut:
    """Choose about ``fraction`` of the speech of ``cuts`` for the split ``name``.

    That takes whole speakers, at least one, or utterances if there are too few speakers. Where
    sentences recur, as when all read the same prompts, it takes whole sentences too.
    ``has_lm`` says that the corpus brings a language model, which then learns none of them.
    """
    if len(cuts) < 2:
        raise input_error("train", f"there are too few utterances to hold a {name} split out of")
    speakers = {cut.id: speaker_of(cut) for cut in cuts}
    is_named = any(speaker != key for key, speaker in speakers.items())
    by_speaker = is_named and len(set(speakers.values())) >= _FEWEST_SPEAKERS
    groups = speakers if by_speaker else {cut.id: cut.id for cut in cuts}
    train, held = _divide_by_group(cuts, groups, fraction, seed)
    own_sentences = None
    if _repeats_training(held, train, sentences, has_lm) and not sentences.few_phrases(cuts):
        keys = sentences.of(cuts)
        if by_speaker:
            train, held = _with_own_sentences(train, held, keys, _SENTENCES_COST * fraction, seed)
        else:
            train, held = _divide_by_group(cuts, keys, fraction, seed)
        own_sentences = len({keys[cut.id] for cut in held})
    unused = len(cuts) - len(train) - len(held)
    return _HeldOut(name, held, train, by_speaker, own_sentences, unused)


def _log_held_out(choice: _HeldOut) -> None:
    if not choice.by_speaker:
        log.warning(
            "There are too few speakers to hold one out, or none is named, so %s shares its "
            "speakers with training. Its error rate will be lower than that of new speakers.",
            choice.name,
        )
    if choice.own_sentences is not None:
        log.info(
            "Sentences recur, so %s gets %d of its own. That leaves %d utterances unused.",
            choice.name,
            choice.own_sentences,
            choice.unused,
        )
    log.log(
        logging.INFO if choice.name == "dev" else logging.WARNING,
        "There is no %s split: holding out %d %s (%.1f min).",
        choice.name,
        len(set(map(speaker_of, choice.cuts))) if choice.by_speaker else len(choice.cuts),
        "speakers" if choice.by_speaker else "utterances",
        sum(cut.duration for cut in choice.cuts) / 60,
    )


def _divide_by_group(
    cuts: list[MonoCut], groups: dict[str, str], fraction: float, seed: int
) -> _Division:
    """Hold out, in a seeded order, each group that brings the total nearer to the target.

    ``groups`` gives the group of each cut by its id. Each side gets at least one, if there are two.
    """
    seconds = seconds_by(cuts, groups)
    order = sorted(seconds, key=lambda name: seeded_rank(name, seed))
    missing = fraction * sum(seconds.values())
    held: set[str] = set()
    for name in order:
        if seconds[name] < 2 * missing and len(held) < len(order) - 1:
            held.add(name)
            missing -= seconds[name]
    held = held or {min(order, key=seconds.__getitem__)}
    train = [cut for cut in cuts if groups[cut.id] not in held]
    return train, [cut for cut in cuts if groups[cut.id] in held]


def _repeats_training(
    held: list[MonoCut], train: list[MonoCut], sentences: SentenceKeys, has_lm: bool
) -> bool:
    """Return whether so many held-out words are in sentences of train as to flatter a model.

    More are allowed where no language model learns them, or where they are as short as "I see".
    """
    overlap = overlap_of(held, train, (), {}, sentences)
    are_harmless = has_lm or overlap.words_of_sentences <= _SHORT_WORDS * overlap.sentences
    allowed = _HARMLESS_REPEATS if are_harmless else USUAL_REPEATS
    has_several = len(set(sentences.of(train).values())) > 1
    return has_several and overlap.words_of_sentences > allowed * overlap.words


def _with_own_sentences(
    train: list[MonoCut], held: list[MonoCut], keys: dict[str, str], share: float, seed: int
) -> _Division:
    """Keep each sentence on one side alone.

    The held-out speakers keep the sentences that nobody else says. Until they have half of their
    speech, they also take those that fewest others say, for at most ``share`` of training's speech.
    """
    costs, gains = seconds_by(train, keys), seconds_by(held, keys)
    readers = Counter(keys[cut.id] for cut in train)
    taken = gains.keys() - costs.keys()
    missing = sum(gains.values()) / 2 - sum(gains[key] for key in sorted(taken))
    budget = share * sum(costs.values())
    for key in sorted(gains.keys() - taken, key=lambda key: (readers[key], seeded_rank(key, seed))):
        if missing > 0 and (costs[key] <= budget or not taken):
            taken.add(key)
            budget, missing = budget - costs[key], missing - gains[key]
    train = [cut for cut in train if keys[cut.id] not in taken]
    return train, [cut for cut in held if keys[cut.id] in taken]
