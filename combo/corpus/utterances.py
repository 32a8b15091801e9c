"""Utterances as users' files list them, and the cuts that are made of them and their audio."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from lhotse import AudioSource, MonoCut, Recording, SupervisionSegment

from combo.corpus import limits
from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Fault, Faults, InputError, refusal, report
from combo.corpus.sound.channels import ChannelChooser
from combo.corpus.sound.sources import Header, file_source, name_of, probe

_LARGEST_OVERRUN = 0.5  # seconds that a segment may run past its audio


@dataclass(frozen=True)
class Utterance:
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
        raise refusal(place, cause)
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

    def cut(self, utterance: Utterance) -> MonoCut:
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

    def recording(self, utterance: Utterance) -> Recording:
        """Return the whole of the utterance's audio. Bad audio is refused."""
        audio = utterance.audio
        if audio is None:
            raise refusal(utterance.place, f"{utterance.id} has a transcript but no audio")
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

    def _choose_channel(self, utterance: Utterance, recording: Recording, duration: float) -> int:
        channels = [channel for source in recording.sources for channel in source.channels]
        channel = utterance.channel
        if channel is None:
            channel = self._channel if len(channels) > 1 else channels[0]
        if channel is not None and channel not in channels:
            cause = f"{utterance.id} has no channel {channel}; its channels are {channels}"
            raise refusal(utterance.place, cause)
        if channel is None:
            return self._chooser.choose(utterance.id, recording, utterance.start, duration)
        if len(channels) > 1:
            self._chooser.check(recording, channel)
        return channel


def audio_cuts(utterances: Iterable[Utterance], channel: int | None = None) -> list[MonoCut]:
    """A cut for each utterance, with or without text. Any unusable audio is refused."""
    maker, cuts = CutMaker(channel), []
    with Faults() as faults:
        for utterance in utterances:
            with faults.collecting():
                cuts.append(maker.cut(utterance))
    maker.report(cuts)
    return cuts


def _duration(utterance: Utterance, recording: Recording) -> float:
    start, length = utterance.start, recording.duration
    end = length if utterance.end is None else utterance.end
    if end > length + _LARGEST_OVERRUN + 1e-6 or start > length:
        cause = f"runs from {start:g} to {end:g} s, but its audio ends at {length:g} s"
        raise refusal(utterance.place, f"{utterance.id} {cause}")
    duration = min(end, length) - start
    if duration > limits.UTTERANCE_SECONDS:
        cause = f"is over the limit of {limits.UTTERANCE_SECONDS:,} seconds"
        raise refusal(utterance.place, f"{utterance.id} {cause}")
    return duration
