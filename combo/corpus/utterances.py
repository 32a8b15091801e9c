"""Utterances as users' files list them, and the cuts that are made of them and their audio.

Every layout of a corpus gives :class:`ListedUtterance` objects, which are not yet checked.
:func:`check_split` opens their audio and makes a lhotse cut of each that can be used, much as
Kaldi's ``validate_data_dir.sh`` and ``fix_data_dir.sh`` check and prune a data directory. It reads
only headers, and :func:`check_samples` goes on to decode all the samples.
"""

import logging
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lhotse import AudioSource, MonoCut, Recording, SupervisionSegment

from combo.audio.channels import ChannelChooser
from combo.audio.pieces import read_in_blocks
from combo.audio.sources import AudioInfo, PipeError, file_source, probe, source_name
from combo.common import errors
from combo.common.errors import Fault, Faults, InputError, input_error, report
from combo.common.parallel import parallel_map
from combo.common.progress import track
from combo.config.corpus import CorpusConfig
from combo.language.spelling import DEFAULT_SPELLING, Spelling, compose
from combo.language.words import Speller

log = logging.getLogger(__name__)

_LARGEST_OVERRUN = 0.5  # seconds that a segment may run past its audio
_SHORTEST = 0.025  # seconds, which is one frame
_CLIPPED_SHARE = 0.01  # of the samples, above which audio is reported as clipped
_MISSING_SECONDS = 0.5  # that audio may lack before it is reported as damaged
_BATCH = 64  # cuts that a thread reads in one go


@dataclass(frozen=True)
class ListedUtterance:
    """An utterance as the user's files list it, not yet checked. Times are in seconds."""

    id: str
    place: str  # the file, or ``file:line``, that lists it
    audio: AudioSource | Recording | None  # A source is probed, and a recording is trusted.
    text: str | None = None
    speaker: str | None = None
    recording_id: str | None = None
    start: float = 0.0
    end: float | None = None  # None is the end of the audio.
    channel: int | None = None  # None leaves the choice to corpus.channel.
    speaker_is_folder: bool = False  # Such a speaker is trusted only if its speech sounds alike.


def locate_audio(name: str, folder: Path) -> AudioSource:
    """Return the source for a path in a file of the split ``folder``, whether it exists or not.

    A relative path is tried against the root, the split and the working directory.
    """
    plain = name.strip("\"'").replace("\\", "/")
    accents = unicodedata.normalize("NFC", plain), unicodedata.normalize("NFD", plain)
    names = dict.fromkeys([name, plain, *accents])
    for base in (folder.parent, folder, Path()):
        for spelling in names:
            try:
                if (path := base / Path(spelling).expanduser()).is_file():
                    return file_source(path)
            except (OSError, RuntimeError):  # It is too long, forbidden, or of an unknown ~user.
                continue
    return file_source(folder.parent / name)


def pipe_source(command: str, place: str, config: CorpusConfig) -> AudioSource:
    """Return the source for a shell command that writes audio, if the user has allowed pipes."""
    if not config.allow_pipes:
        cause = "this is a shell command. If you trust it, set corpus.allow_pipes=true"
        raise input_error(place, cause)
    return AudioSource(type="command", channels=[0], source=command)


class SpeakerNames:
    """Makes one speaker of names that differ only in capitals, spaces or the encoding of accents.

    A speaker keeps the commonest spelling in the first split that has them.
    """

    def __init__(self) -> None:
        self._spellings: dict[str, str] = {}

    def unify(self, utterances: Sequence[ListedUtterance], split: str) -> list[ListedUtterance]:
        """Return the utterances of a split, with one name for each speaker."""
        counts = Counter(utterance.speaker for utterance in utterances if utterance.speaker)
        renamed: dict[str | None, str] = {}
        for name in sorted(counts, key=lambda name: (-counts[name], name)):
            key = compose(" ".join(name.split()).casefold())
            known = self._spellings.setdefault(key, name)
            if known != name:
                renamed[name] = known
        merged = [f"{name} = {known}" for name, known in renamed.items()]
        report(f"{split}: names that are read as one speaker", merged, logging.INFO)
        return [
            replace(utterance, speaker=renamed[utterance.speaker])
            if utterance.speaker in renamed
            else utterance
            for utterance in utterances
        ]


def check_split(
    utterances: Sequence[ListedUtterance],
    split: str,
    channel: int | None,
    faults: Faults,
    spelling: Spelling = DEFAULT_SPELLING,
) -> list[MonoCut]:
    """Return the usable cuts of a split, sorted by id, with their text as written.

    Training skips and lists what it cannot use. Elsewhere, a transcript without usable audio
    is added to ``faults``, because leaving it out would change the error rate.

    Args:
        utterances: What the split lists.
        split: Its name.
        channel: The user's ``corpus.channel``.
        faults: This gets whatever must stop a run.
        spelling: The rule that tells whether a transcript has any words.
    """
    is_train = split == "train"
    maker, speller = CutMaker(channel, needs_sound=is_train), Speller((), spelling)
    cuts: list[MonoCut] = []
    skipped: list[Fault] = []
    silent: list[Fault] = []
    untranscribed: list[Fault] = []
    ordered = sorted(_without_repeats(utterances, faults), key=lambda utterance: utterance.id)
    for utterance in track(ordered, f"Checking {split}", len(ordered)):
        words = speller.words(utterance.text or "")
        if len(words) > errors.UTTERANCE_WORDS:
            cause = f"is over the limit of {errors.UTTERANCE_WORDS:,} words"
            faults.add(utterance.place, f"{utterance.id} {cause}")
            continue
        if utterance.text is None or (is_train and not words):
            lacking = untranscribed if is_train and utterance.text is None else skipped
            lacking.append(Fault(utterance.place, f"{utterance.id} has no transcript"))
            continue
        try:
            cut = maker.cut(utterance)
        except InputError as error:
            if is_train and not isinstance(error, PipeError):
                skipped += error.faults
            else:
                faults.found += error.faults
            continue
        if cut.duration < _SHORTEST:
            fault = Fault(utterance.place, f"{utterance.id} is shorter than one frame")
            if is_train:
                skipped.append(fault)
                continue
            silent.append(fault)
        cuts.append(cut)
    if not cuts and not faults.found:
        faults.add(split, "no utterance has both a transcript and usable audio")
        faults.found += [*untranscribed, *skipped]
        return cuts
    maker.keep_speakers_on_their_channels(cuts)
    heading = "recordings with no transcript. A run learns from them with corpus.untranscribed=DIR"
    report(f"{split}: {heading}", [fault.place for fault in untranscribed])
    report(f"{split}: utterances skipped", skipped)
    report(f"{split}: utterances scored as silent", silent)
    _report_without_speaker(ordered, split)
    maker.report(cuts, f"{split}: ")
    return cuts


class CutMaker:
    """Makes a cut of each utterance, opening each audio source only once.

    Args:
        channel: The channel to read from audio that has several, unless an utterance names its
            own. With None, it is the one that has the speech.
        needs_sound: Whether audio that is all digital silence is refused.
    """

    def __init__(self, channel: int | None = None, needs_sound: bool = False) -> None:
        self._channel, self._needs_sound = channel, needs_sound
        self._headers: dict[object, AudioInfo | InputError] = {}
        self._recordings: dict[tuple[str, object], Recording] = {}
        self._chooser = ChannelChooser()
        self._oddities: list[str] = []

    def cut(self, utterance: ListedUtterance) -> MonoCut:
        """Return the cut, with the ``place`` and the text as written. Bad audio is refused."""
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
        return MonoCut(
            id=utterance.id,
            start=utterance.start,
            duration=duration,
            channel=channel,
            supervisions=[supervision],
            recording=recording,
            custom={"place": utterance.place, "speaker_is_folder": utterance.speaker_is_folder},
        )

    def keep_speakers_on_their_channels(self, cuts: Sequence[MonoCut]) -> None:
        """Give each speaker of a call one side of it, in those ``cuts`` that name no channel."""
        self._chooser.assign_sides(cuts)

    def report(self, cuts: Sequence[MonoCut], prefix: str = "") -> None:
        """Report what was unusual about the audio of ``cuts``, which this has made."""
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
        recording_id = utterance.recording_id or utterance.id
        key = (recording_id, audio.source)
        if key not in self._recordings:
            rate, channels, frames, _ = self._header(audio)
            source = AudioSource(audio.type, list(range(channels)), audio.source)
            self._recordings[key] = Recording(recording_id, [source], rate, frames, frames / rate)
        return self._recordings[key]

    def _header(self, source: AudioSource) -> AudioInfo:
        if (header := self._headers.get(source.source)) is None:
            try:
                header = probe(source, self._needs_sound)
                self._oddities += [
                    f"{source_name(source)} ({oddity})" for oddity in header.oddities
                ]
            except InputError as error:
                # A copy is kept, since the traceback would keep all that its frames hold.
                header = type(error)(*error.faults)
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


def check_samples(split: str, cuts: Sequence[MonoCut], faults: Faults) -> None:
    """Decode all of a split's audio, and report any that is silent, cut short or clipped.

    What cannot be decoded is added to ``faults``.
    """
    cuts = sorted(cuts, key=lambda cut: (cut.recording_id, cut.start))
    batches = [cuts[first : first + _BATCH] for first in range(0, len(cuts), _BATCH)]
    results = parallel_map(
        lambda batch: list(map(_count_samples, batch)), batches, f"Reading {split}"
    )
    damaged, clipped = [], []
    for cut, counts in zip(cuts, chain.from_iterable(results), strict=True):
        if isinstance(counts, InputError):
            faults.found += counts.faults
            continue
        seconds = counts.total / cut.sampling_rate
        if seconds < cut.duration - _MISSING_SECONDS:
            cause = f"has only {seconds:.1f} of its {cut.duration:.1f} s of audio"
            damaged.append(Fault(cut.place, f"{cut.id} {cause}"))
        elif counts.total and not counts.nonzero and cut.supervisions[0].text:
            damaged.append(Fault(cut.place, f"{cut.id} is digital silence"))
        elif counts.at_full_scale > _CLIPPED_SHARE * counts.total:
            clipped.append(f"{cut.id} ({counts.at_full_scale / counts.total:.0%})")
    report(f"{split}: audio that lacks its speech", damaged)
    report(f"{split}: clipped audio, with its share of samples at full scale", clipped)


def _duration(utterance: ListedUtterance, recording: Recording) -> float:
    """Return the seconds of an utterance, up to the end of its audio."""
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


def _without_repeats(
    utterances: Sequence[ListedUtterance], faults: Faults
) -> list[ListedUtterance]:
    by_id: dict[str, ListedUtterance] = {}
    for utterance in utterances:
        earlier = by_id.setdefault(utterance.id, utterance)
        if earlier is not utterance:
            faults.add(utterance.place, f"the id {utterance.id} is repeated from {earlier.place}")
    return list(by_id.values())


def _report_without_speaker(utterances: Sequence[ListedUtterance], split: str) -> None:
    names = [utterance.id for utterance in utterances if not utterance.speaker]
    outcome = "each is grouped by voice, or is its own speaker if no other is like it"
    if len(names) < len(utterances):
        report(f"{split}: utterances with no speaker; {outcome}", names, logging.INFO)
    elif names:
        log.info("%s: no utterance has a speaker, so %s.", split, outcome)


class _SampleCounts(NamedTuple):
    total: int
    nonzero: int
    at_full_scale: int


def _count_samples(cut: MonoCut) -> _SampleCounts | InputError:
    total = nonzero = at_full_scale = 0
    try:
        for block in read_in_blocks(cut):
            total += len(block)
            nonzero += int(np.count_nonzero(block))
            at_full_scale += int(np.count_nonzero(abs(block) > 0.999))
    except InputError as error:
        return error
    return _SampleCounts(total, nonzero, at_full_scale)
