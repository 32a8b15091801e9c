"""Decodes the sound track of any container that FFmpeg reads, through PyAV."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np

from combo.audio.sound_files import stated_mp3_packets

# FFmpeg goes by a file's content. These suffixes only say which files of a folder are recordings.
# Of two files that differ only in their suffix, the one that comes earlier is the better source.
PLAIN_AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".sph", ".aif", ".aiff", ".au", ".caf"),
    *(".ogg", ".opus", ".mp3"),
)
MEDIA_SUFFIXES = (
    *PLAIN_AUDIO_SUFFIXES,
    *(".wave", ".bwf", ".w64", ".rf64", ".aifc", ".snd", ".nist", ".wv1", ".wv2", ".wv", ".ape"),
    *(".tta", ".shn", ".m4a", ".m4b", ".m4r", ".aac", ".oga", ".spx", ".weba", ".mka", ".wma"),
    *(".mp2", ".mpga", ".ac3", ".eac3", ".dts", ".amr", ".awb", ".gsm", ".g722", ".3ga", ".qcp"),
    *(".dss", ".oma", ".voc", ".ra"),
    *(".mp4", ".m4v", ".mov", ".qt", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".mpg", ".mpeg"),
    *(".ogv", ".3gp", ".3gpp", ".3g2", ".flv", ".f4v", ".ts", ".mts", ".m2ts", ".vob", ".mxf"),
    *(".dv", ".rm"),
)

# These "formats" name other files, addresses or devices, and hold no sound of their own.
_REFERRING = frozenset(
    {"concat", "dash", "hls", "imf", "image2", "vobsub", "webm_dash_manifest", "sbg"}
    | {"rtp", "rtsp", "sap", "sdp", "lavfi", "avisynth", "vapoursynth"}
)
_SHORTEST_GAP, _LONGEST_GAP = 0.015, 600.0  # seconds. Less is rounding, and more is a new clock
_CODEC_DELAY = 0.1  # seconds by which a container's times may differ from those of its sound
_JITTER_FRAMES = 12  # within which a frame that is stamped late is followed by one that is not
_BLOCK_FRAMES = 2**16


class MediaError(Exception):
    """FFmpeg finds no sound in a file. The message is the cause."""


class SoundTrack:
    """The first sound track of a file that can be decoded. Close it after use.

    FFmpeg is handed the open file and no protocol, so it can open nothing else.
    """

    def __init__(self, file: BinaryIO) -> None:
        try:
            import av
        except ImportError as error:
            raise MediaError(f"only FFmpeg might read it, and that needs PyAV: {error}") from None

        self._stated_packets = stated_mp3_packets(file)
        file.seek(0)
        formats = {name for names in av.formats_available for name in names.split(",")}
        allowed = {"format_whitelist": ",".join(formats - _REFERRING), "protocol_whitelist": "none"}
        # Before version 19, PyAV must be told to put up with a title that is not UTF-8.
        is_strict = int(av.__version__.partition(".")[0]) < 19
        lenient: dict[str, Any] = {"metadata_errors": "replace"} if is_strict else {}
        try:
            self._container: Any = av.open(file, "r", options=allowed, **lenient)
        except (av.FFmpegError, OSError, ValueError):  # a bad offset makes the file's seek fail
            raise MediaError("it is in no known format, is damaged, or is a playlist") from None
        tracks = self._container.streams.audio
        usable = [each for each in tracks if _is_decodable(each.codec_context)]
        if not usable:
            self.close()
            raise MediaError("its sound cannot be decoded" if tracks else "it has no sound track")
        self._track = usable[0]
        self.rate: int = self._track.codec_context.sample_rate
        self.channels: int = self._track.codec_context.channels
        self.other_tracks = len(tracks) - 1
        self.damaged_packets = 0  # this and the next are known when all blocks have been read
        self.missing_seconds = 0.0

    def close(self) -> None:
        self._container.close()

    def blocks(self) -> Iterator[np.ndarray]:
        """All the samples, as float32 ``(frames, channels)``, at the times of a media player.

        Where the track starts after the picture, pauses, or is damaged, they are zeros.
        """
        import av

        try:
            yield from self._blocks()
        except av.FFmpegError as error:
            raise MediaError(error.strerror) from None

    def _blocks(self) -> Iterator[np.ndarray]:
        converter = _Converter(self.rate, self.channels)
        filled = 0.0  # seconds of silence so far
        for frame, lateness in _lasting(self._with_lateness()):
            if lateness - filled > _SHORTEST_GAP:
                yield from converter.flush()
                count = round((lateness - filled) * self.rate)
                for left in range(count, 0, -_BLOCK_FRAMES):
                    yield np.zeros((min(left, _BLOCK_FRAMES), self.channels), np.float32)
                filled += count / self.rate
            yield from converter.convert(frame)
        yield from converter.flush()

    def _with_lateness(self) -> Iterator[tuple[Any, float]]:
        """Pair each frame with the seconds by which it is stamped later than the samples put it.

        Small gaps add up. A step back or a very long one starts a new clock, and is no gap.
        """
        expected, lateness = (self._container.start_time or 0) / 1e6, 0.0
        for number, frame in enumerate(self._frames()):
            time = expected if frame.time is None else frame.time
            is_first = number == 0 and not self.damaged_packets
            least_step = _CODEC_DELAY if is_first else -_CODEC_DELAY
            if least_step < time - expected < _LONGEST_GAP:
                lateness += time - expected
            expected = time + frame.samples / frame.sample_rate
            yield frame, lateness

    def _frames(self) -> Iterator[Any]:
        import av

        ends: dict[int, float] = {}  # of each stream, in seconds
        packets, packet_seconds = 0, 0.0
        try:
            for packet in self._container.demux():
                stream = packet.stream
                if packet.pts is not None:
                    end = (packet.pts + (packet.duration or 0)) * float(stream.time_base)
                    ends[stream.index] = max(end, ends.get(stream.index, end))
                if stream.index == self._track.index and packet.size:
                    packets += 1
                    packet_seconds = float((packet.duration or 0) * stream.time_base)
                    try:
                        yield from packet.decode()
                    except av.FFmpegError:
                        self.damaged_packets += 1
        except av.FFmpegError:  # the container breaks off
            self.damaged_packets += 1
        yield from self._track.decode(None)
        if self._container.format.name == "mp3":
            lacking = self._stated_packets - packets  # some encoders count the header as one
            self.missing_seconds = lacking * packet_seconds if lacking > 1 else 0.0
        else:
            self.missing_seconds = self._missing(ends)

    def _missing(self, ends: dict[int, float]) -> float:
        """How much shorter the file is than it says. Only these two containers can be trusted."""
        track, container = self._track, self._container
        missing = 0.0
        if "mp4" in container.format.name and track.duration:
            stated = float(((track.start_time or 0) + track.duration) * track.time_base)
            missing = stated - ends.get(track.index, 0.0)
        elif "matroska" in container.format.name and container.duration:
            missing = container.duration / 1e6 - max(ends.values(), default=0.0)
        return missing if missing > _CODEC_DELAY else 0.0


def _lasting(frames: Iterable[tuple[Any, float]]) -> Iterator[tuple[Any, float]]:
    """Give each frame the least lateness of the next few, since a gap lasts and jitter does not."""
    waiting: deque[Any] = deque()
    latenesses: deque[float] = deque(maxlen=_JITTER_FRAMES)
    for frame, lateness in frames:
        waiting.append(frame)
        latenesses.append(lateness)
        if len(waiting) == _JITTER_FRAMES:
            yield waiting.popleft(), min(latenesses)
    while waiting:
        least = min(list(latenesses)[-len(waiting) :])
        yield waiting.popleft(), least


def _is_decodable(codec: Any) -> bool:
    return bool(codec and codec.sample_rate and codec.channels)


class _Converter:
    """Joins frames into blocks of one rate and number of channels, which a track may change."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._channels = rate, channels
        self._form: object = None
        self._resampler: Any = None

    def convert(self, frame: Any) -> Iterator[np.ndarray]:
        import av

        form = (frame.format.name, frame.layout.name, frame.sample_rate)
        if form != self._form:
            yield from self.flush()
            layout = frame.layout if frame.layout.nb_channels == self._channels else None
            layout = layout or f"{self._channels}c"
            self._form = form
            self._resampler = av.AudioResampler("flt", layout, self._rate, _BLOCK_FRAMES)
        frame.pts = None
        yield from self._arrays(frame)

    def flush(self) -> Iterator[np.ndarray]:
        if self._form is not None:
            yield from self._arrays(None)
        self._form = None

    def _arrays(self, frame: Any) -> Iterator[np.ndarray]:
        for block in self._resampler.resample(frame):
            yield np.array(block.to_ndarray()).reshape(-1, self._channels)
