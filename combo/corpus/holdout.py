"""Holds a dev or test split out of the training data, with speakers and sentences of its own."""

import hashlib
import logging
from collections import Counter

from lhotse import MonoCut

from combo.corpus.audio import speaker_of
from combo.corpus.faults import refusal
from combo.corpus.overlap import USUAL_REPEATS, Sentences, overlap_of, seconds_by

log = logging.getLogger(__name__)

_FEWEST_SPEAKERS = 4  # with fewer, a whole speaker is too much to take from training
_SENTENCES_COST = 1.5  # the speech that training gives up with sentences, against a split's share
_HARMLESS_REPEATS, _SHORT_WORDS = 0.5, 2

Division = tuple[list[MonoCut], list[MonoCut]]  # the cuts for training, and those that are held out


def hold_out(
    cuts: list[MonoCut], name: str, fraction: float, seed: int, sentences: Sentences, has_lm: bool
) -> Division:
    """Split ``cuts`` into train and the split ``name``, which gets about ``fraction`` of them.

    That takes whole speakers, at least one, or utterances if there are too few speakers. Where
    sentences recur, as when all read the same prompts, it takes whole sentences too.
    ``has_lm`` says that the corpus brings a language model, which then learns none of them.
    """
    if len(cuts) < 2:
        raise refusal("train", f"there are too few utterances to hold a {name} split out of")
    speakers = {cut.id: speaker_of(cut) for cut in cuts}
    is_named = any(speaker != key for key, speaker in speakers.items())
    by_speaker = is_named and len(set(speakers.values())) >= _FEWEST_SPEAKERS
    if not by_speaker:
        log.warning(
            "There are too few speakers to hold one out, or none is named, so %s shares its "
            "speakers with training. Its error rate will be lower than that of new speakers.",
            name,
        )
    groups = speakers if by_speaker else {cut.id: cut.id for cut in cuts}
    train, held = _divided(cuts, groups, fraction, seed)
    if _repeats_training(held, train, sentences, has_lm) and not sentences.few_phrases(cuts):
        keys = sentences.of(cuts)
        if by_speaker:
            train, held = _with_own_sentences(train, held, keys, _SENTENCES_COST * fraction, seed)
        else:
            train, held = _divided(cuts, keys, fraction, seed)
        log.info(
            "Sentences recur, so %s gets %d of its own. That leaves %d utterances unused.",
            name,
            len({keys[cut.id] for cut in held}),
            len(cuts) - len(train) - len(held),
        )
    log.log(
        logging.INFO if name == "dev" else logging.WARNING,
        "There is no %s split: holding out %d %s (%.1f min).",
        name,
        len({groups[cut.id] for cut in held}),
        "speakers" if by_speaker else "utterances",
        sum(cut.duration for cut in held) / 60,
    )
    return train, held


def seeded_rank(name: str, seed: int) -> bytes:
    """A sort key that shuffles names, each whatever the others are."""
    return hashlib.sha256(f"{seed} {name}".encode()).digest()


def _divided(cuts: list[MonoCut], groups: dict[str, str], fraction: float, seed: int) -> Division:
    """In a seeded order, hold out each group that brings the total nearer to the target."""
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
    held: list[MonoCut], train: list[MonoCut], sentences: Sentences, has_lm: bool
) -> bool:
    """Whether so many of its words are in sentences of training that these would flatter it.

    More are allowed where no language model learns them, or where they are as short as "I see".
    """
    overlap = overlap_of(held, train, (), {}, sentences)
    are_harmless = has_lm or overlap.words_of_sentences <= _SHORT_WORDS * overlap.sentences
    allowed = _HARMLESS_REPEATS if are_harmless else USUAL_REPEATS
    has_several = len(set(sentences.of(train).values())) > 1
    return has_several and overlap.words_of_sentences > allowed * overlap.words


def _with_own_sentences(
    train: list[MonoCut], held: list[MonoCut], keys: dict[str, str], share: float, seed: int
) -> Division:
    """Keep each sentence on one side alone.

    The held-out speakers keep the sentences that nobody else says. Until they have half of their
    speech, they also take those that fewest others say, for at most ``share`` of training's speech.
    """
    costs, gains = seconds_by(train, keys), seconds_by(held, keys)
    readers = Counter(keys[cut.id] for cut in train)
    taken = gains.keys() - costs.keys()
    missing = sum(gains.values()) / 2 - sum(gains[key] for key in sorted(taken))
    room = share * sum(costs.values())
    for key in sorted(gains.keys() - taken, key=lambda key: (readers[key], seeded_rank(key, seed))):
        if missing > 0 and (costs[key] <= room or not taken):
            taken.add(key)
            room, missing = room - costs[key], missing - gains[key]
    train = [cut for cut in train if keys[cut.id] not in taken]
    return train, [cut for cut in held if keys[cut.id] in taken]
