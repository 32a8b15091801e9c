"""Finds which of a split's utterances can be used, and says why the others cannot."""

import logging
from collections.abc import Sequence

from lhotse import MonoCut

from combo.common.progress import track
from combo.corpus import limits
from combo.corpus.faults import Fault, Faults, InputError, report
from combo.corpus.orthography.spelling import DEFAULT_SPELLING, Spelling
from combo.corpus.orthography.words import Speller
from combo.corpus.sound.sources import PipeError
from combo.corpus.utterances import CutMaker, Utterance

log = logging.getLogger(__name__)

_SHORTEST = 0.025  # seconds: one frame


def check_split(
    utterances: Sequence[Utterance],
    split: str,
    channel: int | None,
    faults: Faults,
    spelling: Spelling = DEFAULT_SPELLING,
) -> list[MonoCut]:
    """The usable cuts of a split, sorted by id, with their text as written.

    Training skips and lists what it cannot use. Elsewhere, a transcript without usable audio
    is a fault, because leaving it out would change the error rate.
    """
    training = split == "train"
    maker, speller = CutMaker(channel, needs_sound=training), Speller((), spelling)
    cuts, skipped, silent = [], list[Fault](), list[Fault]()
    ordered = sorted(_without_repeats(utterances, faults), key=lambda utterance: utterance.id)
    for utterance in track(ordered, f"Checking {split}", len(ordered)):
        words = speller.words(utterance.text or "")
        if len(words) > limits.UTTERANCE_WORDS:
            cause = f"is over the limit of {limits.UTTERANCE_WORDS:,} words"
            faults.add(utterance.place, f"{utterance.id} {cause}")
            continue
        if utterance.text is None or (training and not words):
            skipped.append(Fault(utterance.place, f"{utterance.id} has no transcript"))
            continue
        try:
            cut = maker.cut(utterance)
        except InputError as error:
            forgiven = training and not isinstance(error, PipeError)
            (skipped if forgiven else faults.found).extend(error.faults)
            continue
        if cut.duration < _SHORTEST:
            fault = Fault(utterance.place, f"{utterance.id} is shorter than one frame")
            (skipped if training else silent).append(fault)
        if cut.duration >= _SHORTEST or not training:
            cuts.append(cut)
    if not cuts and not faults.found:
        faults.add(split, "no utterance has both a transcript and usable audio")
        faults.found += skipped
        return cuts
    maker.keep_speakers_on_their_channels(cuts)
    report(f"{split}: utterances skipped", skipped)
    report(f"{split}: utterances scored as silent", silent)
    _report_unassigned(ordered, split)
    maker.report(cuts, f"{split}: ")
    return cuts


def _report_unassigned(utterances: Sequence[Utterance], split: str) -> None:
    names = [utterance.id for utterance in utterances if not utterance.speaker]
    fate = "each is grouped by voice, or is its own speaker if no other is like it"
    if len(names) < len(utterances):
        report(f"{split}: utterances with no speaker; {fate}", names, logging.INFO)
    elif names:
        log.info("%s: no utterance has a speaker, so %s.", split, fate)


def _without_repeats(utterances: Sequence[Utterance], faults: Faults) -> list[Utterance]:
    first: dict[str, Utterance] = {}
    for utterance in utterances:
        earlier = first.setdefault(utterance.id, utterance)
        if earlier is not utterance:
            faults.add(utterance.place, f"the id {utterance.id} is repeated from {earlier.place}")
    return list(first.values())
