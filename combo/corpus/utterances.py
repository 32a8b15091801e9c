"""Utterances as users' files list them, and the cuts that are made of them and their audio."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lhotse import AudioSource, MonoCut, Recording, SupervisionSegment

from combo.audio.channels import ChannelChooser
from combo.audio.samples import blocks
from combo.audio.sources import Header, PipeError, file_source, name_of, probe
from combo.common import errors
from combo.common.errors import Fault, Faults, InputError, input_error, report
from combo.common.parallel import parallel_map
from combo.common.progress import track
from combo.config.corpus import CorpusConfig
from combo.language.spelling import DEFAULT_SPELLING, Spelling, compose
from combo.language.words import Speller

log = logging.getLogger(__name__)

# --- Utterances as users' files list them, and the cuts that are made of them and their audio.

_LARGEST_OVERRUN = 0.5  # seconds that a segment may run past its audio


@dataclass(frozen=True)
class ListedUtterance:
    """An utterance as the user's files list it, not yet checked. Times are in seconds."""

    id: str
    place: str
    audio: AudioSource | Recording | None  # a source is probed, and a recording is trusted
    text: str | None = None
    speaker: str | None = None
    recording_id: str | None = None
    start: float = 0.0
    end: float | None = None  # None is the end of the audio
    channel: int | None = None  # None leaves the choice to corpus.channel
    speaker_is_folder: bool = False  # so that it is trusted only if its voices agree


def locate_audio(name: str, folder: Path) -> AudioSource:
    """Look for a split's audio file from the root, the split and the working directory."""
    plain = name.strip("\"'").replace("\\", "/")
    accents = unicodedata.normalize("NFC", plain), unicodedata.normalize("NFD", plain)
    names = dict.fromkeys([name, plain, *accents])
    for base in (folder.parent, folder, Path()):
        for spelling in names:
            try:
                if (path := base / Path(spelling).expanduser()).is_file():
                    return file_source(path)
            except (OSError, RuntimeError):  # too long, not permitted, or an unknown ~user
                continue
    return file_source(folder.parent / name)


def pipe_source(command: str, place: str, config: CorpusConfig) -> AudioSource:
    """A shell command that writes audio. It is a fault unless the user has allowed pipes."""
    if not config.allow_pipes:
        cause = "this is a shell command. If you trust it, set corpus.allow_pipes=true"
        raise input_error(place, cause)
    return AudioSource(type="command", channels=[0], source=command)


class CutMaker:
    """Makes a cut of each utterance, opening each audio source only once.

    With no ``channel``, audio of several is read from the one that has the speech.
    """

    def __init__(self, channel: int | None = None, needs_sound: bool = False) -> None:
        self._channel, self._needs_sound = channel, needs_sound
        self._headers: dict[object, Header | InputError] = {}
        self._recordings: dict[tuple[str, object], Recording] = {}
        self._chooser = ChannelChooser()
        self._oddities: list[str] = []

    def cut(self, utterance: ListedUtterance) -> MonoCut:
        """The utterance's cut, with its ``place`` and its text as written. Bad audio is refused."""
        try:
            recording = self.recording(utterance)
            duration = _duration(utterance, recording)
            channel = self._choose_channel(utterance, recording, duration)
        except InputError as error:
            (fault,) = error.faults
            if fault.place == utterance.place:
                raise
            raise type(error)(Fault(utterance.place, f"{utterance.id}: {fault}")) from None
        supervision = SupervisionSegment(
            id=utterance.id,
            recording_id=recording.id,
            start=0.0,
            duration=duration,
            channel=channel,
            text=utterance.text,
            speaker=utterance.speaker or utterance.id,
        )
        span = (utterance.start, duration, channel)
        listed = {"place": utterance.place, "speaker_is_folder": utterance.speaker_is_folder}
        return MonoCut(utterance.id, *span, [supervision], recording=recording, custom=listed)

    def keep_speakers_on_their_channels(self, cuts: Sequence[MonoCut]) -> None:
        """Give each speaker of a call one side of it, in those ``cuts`` that name no channel."""
        self._chooser.assign_sides(cuts)

    def report(self, cuts: Sequence[MonoCut], prefix: str = "") -> None:
        """Say what was unusual about the audio of ``cuts``, which this has made."""
        report(f"{prefix}Audio that is read in spite of a flaw", self._oddities)
        self._chooser.report(prefix)
        if self._channel:
            others = [cut.id for cut in cuts if cut.channel != self._channel]
            reason = "being mono or naming their own channel"
            report(f"{prefix}Not read from channel {self._channel}, {reason}", others)

    def recording(self, utterance: ListedUtterance) -> Recording:
        """Return the whole of the utterance's audio. Bad audio is refused."""
        audio = utterance.audio
        if audio is None:
            raise input_error(utterance.place, f"{utterance.id} has a transcript but no audio")
        if isinstance(audio, Recording):
            return audio
        key = (utterance.recording_id or utterance.id, audio.source)
        if key not in self._recordings:
            rate, channels, frames, _ = self._header(audio)
            source = AudioSource(audio.type, list(range(channels)), audio.source)
            self._recordings[key] = Recording(key[0], [source], rate, frames, frames / rate)
        return self._recordings[key]

    def _header(self, source: AudioSource) -> Header:
        if (header := self._headers.get(source.source)) is None:
            try:
                header = probe(source, self._needs_sound)
                self._oddities += [f"{name_of(source)} ({each})" for each in header.oddities]
            except InputError as error:
                header = type(error)(*error.faults)  # without the traceback, and all that it holds
            self._headers[source.source] = header
        if isinstance(header, InputError):
            raise type(header)(*header.faults)
        return header

    def _choose_channel(
        self, utterance: ListedUtterance, recording: Recording, duration: float
    ) -> int:
        channels = [channel for source in recording.sources for channel in source.channels]
        channel = utterance.channel
        if channel is None:
            channel = self._channel if len(channels) > 1 else channels[0]
        if channel is not None and channel not in channels:
            cause = f"{utterance.id} has no channel {channel}; its channels are {channels}"
            raise input_error(utterance.place, cause)
        if channel is None:
            return self._chooser.choose(utterance.id, recording, utterance.start, duration)
        if len(channels) > 1:
            self._chooser.check(recording, channel)
        return channel


def audio_cuts(utterances: Iterable[ListedUtterance], channel: int | None = None) -> list[MonoCut]:
    """A cut for each utterance, with or without text. Any unusable audio is refused."""
    maker, cuts = CutMaker(channel), []
    with Faults() as faults:
        for utterance in utterances:
            with faults.collecting():
                cuts.append(maker.cut(utterance))
    maker.report(cuts)
    return cuts


def _duration(utterance: ListedUtterance, recording: Recording) -> float:
    start, length = utterance.start, recording.duration
    end = length if utterance.end is None else utterance.end
    if end > length + _LARGEST_OVERRUN + 1e-6 or start > length:
        cause = f"runs from {start:g} to {end:g} s, but its audio ends at {length:g} s"
        raise input_error(utterance.place, f"{utterance.id} {cause}")
    duration = min(end, length) - start
    if duration > errors.UTTERANCE_SECONDS:
        cause = f"is over the limit of {errors.UTTERANCE_SECONDS:,} seconds"
        raise input_error(utterance.place, f"{utterance.id} {cause}")
    return duration


# --- Finds which of a split's utterances can be used, and says why the others cannot.

_SHORTEST = 0.025  # seconds: one frame


def check_split(
    utterances: Sequence[ListedUtterance],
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
        if len(words) > errors.UTTERANCE_WORDS:
            cause = f"is over the limit of {errors.UTTERANCE_WORDS:,} words"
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


def _report_unassigned(utterances: Sequence[ListedUtterance], split: str) -> None:
    names = [utterance.id for utterance in utterances if not utterance.speaker]
    fate = "each is grouped by voice, or is its own speaker if no other is like it"
    if len(names) < len(utterances):
        report(f"{split}: utterances with no speaker; {fate}", names, logging.INFO)
    elif names:
        log.info("%s: no utterance has a speaker, so %s.", split, fate)


def _without_repeats(
    utterances: Sequence[ListedUtterance], faults: Faults
) -> list[ListedUtterance]:
    first: dict[str, ListedUtterance] = {}
    for utterance in utterances:
        earlier = first.setdefault(utterance.id, utterance)
        if earlier is not utterance:
            faults.add(utterance.place, f"the id {utterance.id} is repeated from {earlier.place}")
    return list(first.values())


# --- Decodes all of a split's audio, and reports what its headers do not show.

_CLIPPED_SHARE = 0.01  # of the samples
_MISSING_SECONDS = 0.5
_BATCH = 64  # cuts that a thread reads in one go


class _Counts(NamedTuple):
    samples: int
    sounding: int  # not zero
    loudest: int  # at full scale


def listen(split: str, cuts: Sequence[MonoCut], faults: Faults) -> None:
    """Report silent, missing and clipped audio. What cannot be read is added to ``faults``."""
    cuts = sorted(cuts, key=lambda cut: (cut.recording_id, cut.start))
    batches = [cuts[first : first + _BATCH] for first in range(0, len(cuts), _BATCH)]
    counted = parallel_map(lambda batch: list(map(_count, batch)), batches, f"Reading {split}")
    damaged, clipped = [], []
    for cut, found in zip(cuts, chain.from_iterable(counted), strict=True):
        if isinstance(found, InputError):
            faults.found += found.faults
        elif (seconds := found.samples / cut.sampling_rate) < cut.duration - _MISSING_SECONDS:
            cause = f"has only {seconds:.1f} of its {cut.duration:.1f} s of audio"
            damaged.append(Fault(cut.place, f"{cut.id} {cause}"))
        elif found.samples and not found.sounding and cut.supervisions[0].text:
            damaged.append(Fault(cut.place, f"{cut.id} is digital silence"))
        elif found.loudest > _CLIPPED_SHARE * found.samples:
            clipped.append(f"{cut.id} ({found.loudest / found.samples:.0%})")
    report(f"{split}: audio that lacks its speech", damaged)
    report(f"{split}: clipped audio, with its share of samples at full scale", clipped)


def _count(cut: MonoCut) -> _Counts | InputError:
    samples = sounding = loudest = 0
    try:
        for block in blocks(cut):
            samples += len(block)
            sounding += int(np.count_nonzero(block))
            loudest += int(np.count_nonzero(abs(block) > 0.999))
    except InputError as error:
        return error
    return _Counts(samples, sounding, loudest)


# --- Makes one speaker of names that differ only in their capitals, spaces or encoding of accents.


class SpeakerNames:
    """A speaker keeps the commonest spelling in the first split that has them."""

    def __init__(self) -> None:
        self._spellings: dict[str, str] = {}

    def unified(self, utterances: Sequence[ListedUtterance], split: str) -> list[ListedUtterance]:
        """Return the utterances of a split, with one name for each speaker."""
        counts = Counter(utterance.speaker for utterance in utterances if utterance.speaker)
        renamed: dict[str | None, str] = {}
        for name in sorted(counts, key=lambda name: (-counts[name], name)):
            key = compose(" ".join(name.split()).casefold())
            if (known := self._spellings.setdefault(key, name)) != name:
                renamed[name] = known
        merged = [f"{name} = {known}" for name, known in renamed.items()]
        report(f"{split}: names that are read as one speaker", merged, logging.INFO)
        return [
            replace(each, speaker=renamed[each.speaker]) if each.speaker in renamed else each
            for each in utterances
        ]
