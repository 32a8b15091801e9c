"""Decodes the sound track of any container that FFmpeg reads, through PyAV.

Annotations of a video are timed by a media player's clock. So :class:`SoundTrack` follows the
packets' timestamps, and puts silence wherever the sound starts late, pauses or is damaged. PyAV is
imported only when a file needs it.
"""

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
_PLAYLIST_FORMATS = frozenset(
    {"concat", "dash", "hls", "imf", "image2", "vobsub", "webm_dash_manifest", "sbg"}
    | {"rtp", "rtsp", "sap", "sdp", "lavfi", "avisynth", "vapoursynth"}
)
# A shorter gap between timestamps is rounding, and a longer one means that a new clock has started.
_SHORTEST_GAP_SECONDS, _LONGEST_GAP_SECONDS = 0.015, 600.0
_CODEC_DELAY_SECONDS = 0.1  # A container's times may differ by this much from those of its sound.
_JITTER_FRAMES = 12  # Under jitter, one of so many frames in a row is stamped on time.
_BLOCK_FRAMES = 2**16


class MediaError(Exception):
    """The failure of FFmpeg to find any sound in a file. The message is the cause."""


class SoundTrack:
    """The first sound track of a file that can be decoded. Close it after use.

    FFmpeg is handed the open file and no protocol, so it can open nothing else.

    Attributes:
        rate: The sample rate, in hertz.
        other_tracks: How many more sound tracks the file has.
        damaged_packets: How many packets could not be decoded, once all blocks have been read.
        missing_seconds: How much shorter the file is than it states, once they have been read.

    Raises:
        MediaError: If the file has no sound that can be decoded.
    """

    def __init__(self, file: BinaryIO) -> None:
        try:
            import av
        except ImportError as error:
            raise MediaError(f"only FFmpeg might read it, and that needs PyAV: {error}") from None

        self._stated_packets = stated_mp3_packets(file)
        file.seek(0)
        formats = {name for names in av.formats_available for name in names.split(",")}
        allowed = {
            "format_whitelist": ",".join(formats - _PLAYLIST_FORMATS),
            "protocol_whitelist": "none",
        }
        # Before version 19, PyAV must be told to put up with a title that is not UTF-8.
        is_strict = int(av.__version__.partition(".")[0]) < 19
        lenient: dict[str, Any] = {"metadata_errors": "replace"} if is_strict else {}
        try:
            self._container: Any = av.open(file, "r", options=allowed, **lenient)
        except (av.FFmpegError, OSError, ValueError):  # A bad offset makes the file's seek fail.
            raise MediaError("it is in no known format, is damaged, or is a playlist") from None
        tracks = self._container.streams.audio
        usable = [track for track in tracks if _is_decodable(track.codec_context)]
        if not usable:
            self.close()
            raise MediaError("its sound cannot be decoded" if tracks else "it has no sound track")
        self._track = usable[0]
        self.rate: int = self._track.codec_context.sample_rate
        self.channels: int = self._track.codec_context.channels
        self.other_tracks = len(tracks) - 1
        self.damaged_packets = 0
        self.missing_seconds = 0.0

    def close(self) -> None:
        self._container.close()

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield all the samples, as float32 ``(frames, channels)``, at a media player's times.

        Where the track starts after the picture, pauses, or is damaged, they are zeros.
        """
        import av

        try:
            yield from self._blocks()
        except av.FFmpegError as error:
            raise MediaError(error.strerror) from None

    def _blocks(self) -> Iterator[np.ndarray]:
        converter = _Converter(self.rate, self.channels)
        silence_seconds = 0.0  # that have been put in so far
        for frame, lateness in _without_jitter(self._frames_with_lateness()):
            if lateness - silence_seconds > _SHORTEST_GAP_SECONDS:
                yield from converter.flush()
                count = round((lateness - silence_seconds) * self.rate)
                for remaining in range(count, 0, -_BLOCK_FRAMES):
                    yield np.zeros((min(remaining, _BLOCK_FRAMES), self.channels), np.float32)
                silence_seconds += count / self.rate
            yield from converter.convert(frame)
        yield from converter.flush()

    def _frames_with_lateness(self) -> Iterator[tuple[Any, float]]:
        """Pair each frame with the seconds by which it is stamped later than the samples put it.

        Small gaps add up. A step back or a very long one starts a new clock, and is no gap.
        """
        expected, lateness = (self._container.start_time or 0) / 1e6, 0.0
        for number, frame in enumerate(self._frames()):
            time = expected if frame.time is None else frame.time
            is_first = number == 0 and not self.damaged_packets
            least_step = _CODEC_DELAY_SECONDS if is_first else -_CODEC_DELAY_SECONDS
            if least_step < time - expected < _LONGEST_GAP_SECONDS:
                lateness += time - expected
            expected = time + frame.samples / frame.sample_rate
            yield frame, lateness

    def _frames(self) -> Iterator[Any]:
        """Yield FFmpeg's decoded frames, and note any damage and truncation on the way."""
        import av

        ends: dict[int, float] = {}  # the end of each stream so far, in seconds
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
        except av.FFmpegError:  # The container breaks off.
            self.damaged_packets += 1
        yield from self._track.decode(None)
        if self._container.format.name == "mp3":
            lacking = self._stated_packets - packets  # Some encoders count the header as one.
            self.missing_seconds = lacking * packet_seconds if lacking > 1 else 0.0
        else:
            self.missing_seconds = self._missing_seconds(ends)

    def _missing_seconds(self, ends: dict[int, float]) -> float:
        """Return how much shorter the file is than it states. Only MP4 and Matroska can tell."""
        track, container = self._track, self._container
        missing = 0.0
        if "mp4" in container.format.name and track.duration:
            stated = float(((track.start_time or 0) + track.duration) * track.time_base)
            missing = stated - ends.get(track.index, 0.0)
        elif "matroska" in container.format.name and container.duration:
            missing = container.duration / 1e6 - max(ends.values(), default=0.0)
        return missing if missing > _CODEC_DELAY_SECONDS else 0.0


def _without_jitter(frames: Iterable[tuple[Any, float]]) -> Iterator[tuple[Any, float]]:
    """Give each frame the least lateness of the next few, since a gap lasts and jitter does not."""
    waiting: deque[Any] = deque()
    latenesses: deque[float] = deque(maxlen=_JITTER_FRAMES)
    for frame, lateness in frames:
        waiting.append(frame)
        latenesses.append(lateness)
        if len(waiting) == _JITTER_FRAMES:
            yield waiting.popleft(), min(latenesses)
    while waiting:
        least_lateness = min(list(latenesses)[-len(waiting) :])
        yield waiting.popleft(), least_lateness


def _is_decodable(codec: Any) -> bool:
    return bool(codec and codec.sample_rate and codec.channels)


class _Converter:
    """A joiner of frames into blocks of one rate and channel count, which a track may change."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._channels = rate, channels
        self._format: object = None
        self._resampler: Any = None

    def convert(self, frame: Any) -> Iterator[np.ndarray]:
        import av

        frame_format = (frame.format.name, frame.layout.name, frame.sample_rate)
        if frame_format != self._format:
            yield from self.flush()
            has_same_channels = frame.layout.nb_channels == self._channels
            layout = frame.layout if has_same_channels else f"{self._channels}c"
            self._format = frame_format
            self._resampler = av.AudioResampler("flt", layout, self._rate, _BLOCK_FRAMES)
        frame.pts = None
        yield from self._arrays(frame)

    def flush(self) -> Iterator[np.ndarray]:
        if self._format is not None:
            yield from self._arrays(None)
        self._format = None

    def _arrays(self, frame: Any) -> Iterator[np.ndarray]:
        for block in self._resampler.resample(frame):
            yield np.array(block.to_ndarray()).reshape(-1, self._channels)
