"""Finds the recording that a transcript or a table means, and says what is spoken in it.

Users' files name their audio by paths from other computers, with other suffixes, or not at all.
:class:`Recordings` resolves such names. A :class:`Segment` is then one stretch of a recording with
its text, like a line of Kaldi's ``segments`` and ``text``, but with no id yet.
"""

import os
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

from combo.audio.sources import AudioInfo, file_source, probe
from combo.common.errors import InputError, abridge, input_error
from combo.corpus.file_names import audio_rank, is_audio, plain_name, telling_names
from combo.formats.base import HTK_SECONDS, Annotation

_SHORTEST_TYPICAL = 0.03  # seconds of a typical annotation, which is at least a phone


class Segment(NamedTuple):
    """Some speech and its text. It is the whole of the recording unless it ``is_timed``."""

    audio: Path | None
    place: str  # the file, or ``file:line``, that it comes from
    text: str | None
    name: str | None = None  # its id, if a table gives one or the audio is missing
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    is_timed: bool = False
    split: str | None = None  # as a table names it
    is_row: bool = False  # of a table
    tier: str | None = None  # the part of its tier's name that may be the speaker's


_Span = TypeVar("_Span", Annotation, Segment)


class Recordings:
    """The audio files of a split. A look-up takes the same time however many there are."""

    def __init__(self, paths: Sequence[Path], root: Path) -> None:
        self.paths, self._root = paths, root
        self._absolute = cache(os.path.abspath)
        self._folders = cache(self._telling_folders)
        self._by_folder = cache(self._index_by_folder)
        self._beside: dict[tuple[str, str], list[Path]] = defaultdict(list)
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        for path in paths:
            folder, name = os.path.split(path)
            self._beside[self._absolute(folder), plain_name(name)].append(path)
            self._by_name[_key(name)].append(path)
        parents = {folder for folder, _ in self._beside}
        self._folder_names = {name for folder in parents for name in self._folders(folder)}

    def has(self, name: str) -> bool:
        """Return whether any recording has the file name, in any suffix, that ends a path."""
        return _key(_parts(name)[-1]) in self._by_name

    def of_transcript(self, stem: str, folder: Path) -> Path | None:
        """Return the recording with a transcript's name: beside it, or in a parallel folder."""
        return self._in_folder(folder, stem) or self._by_last_part(stem, self._folders(folder))

    def versions(self, path: Path) -> list[Path]:
        """Return the files that hold the same recording, such as a video and its sound track."""
        folders, stem = self._folders(path.parent), plain_name(path.name)
        return [
            other
            for other in self._inside(stem, folders)
            if self._folders(other.parent) == folders and plain_name(other.name) == stem
        ]

    def find(self, name: str, near: Path, speaker: str | None = None) -> Path | None:
        """Return the recording that a file in the folder ``near`` calls ``name``, if it exists.

        A path that leads nowhere is matched by its last part. Where several files have that name,
        the folders in the path and around ``near`` decide, and then one named for the ``speaker``.

        Raises:
            InputError: If several recordings fit equally well.
        """
        *folders, last = _parts(name)
        for base in (near, self._root):
            folder = _joined(base, "/".join([*folders, ""]))
            audio = self._in_folder(folder, last)
            if audio and audio.name == last:
                return audio
            if _is_audio_file(folder / last):
                return self._known_path_of(Path(os.path.normpath(folder / last)))
            if audio and (folders or base is near):
                return audio
        around = [*self._folders(near), *map(str.casefold, telling_names(folders))]
        if audio := self._by_last_part(last, around, speaker):
            return audio
        return Path(name) if _is_audio_file(Path(name)) else None

    def _in_folder(self, folder: Path, name: str) -> Path | None:
        return _best(self._beside.get((self._absolute(folder), plain_name(name)), []), name)

    def _by_last_part(
        self, name: str, around: Sequence[str], speaker: str | None = None
    ) -> Path | None:
        """Return the recording of this name inside all those folders ``around`` that hold audio."""
        needed = [folder for folder in around if folder in self._folder_names]
        if speaker and self._inside(name, [*needed, speaker.casefold()]):
            needed.append(speaker.casefold())
        paths = self._inside(name, needed)
        if len(paths) > 1:
            paths = [path for path in paths if plain_name(path.name) == plain_name(name)] or paths
            paths = [p for p in paths if set(self._folders(p.parent)) == set(needed)] or paths
            if len({self._folders(path.parent) for path in paths}) > 1:
                raise input_error(name, f"could be any of {abridge(paths)}. Give its folder too")
        return _best(paths, name)

    def _inside(self, name: str, folders: Sequence[str]) -> list[Path]:
        """Return the recordings of one name that lie inside all of ``folders``."""
        paths = self._by_name.get(_key(name), [])
        if len(paths) > 1 and folders:  # Each of a thousand speakers may have a 1.wav.
            paths = min((self._by_folder(_key(name))[folder] for folder in folders), key=len)
        return [p for p in paths if not folders or set(folders).issubset(self._folders(p.parent))]

    def _index_by_folder(self, key: str) -> dict[str, list[Path]]:
        index = defaultdict(list)
        for path in self._by_name[key]:
            for folder in set(self._folders(path.parent)):
                index[folder].append(path)
        return index

    def _known_path_of(self, path: Path) -> Path:
        """Return the known recording to which a link gives the second name ``path``, or that."""
        known = self._by_name.get(_key(path.name), [])
        return known[0] if len(known) == 1 and known[0].resolve() == path.resolve() else path

    def _telling_folders(self, folder: Path | str) -> tuple[str, ...]:
        parts = Path(os.path.relpath(self._absolute(folder), self._absolute(self._root))).parts
        return tuple(name.casefold() for name in telling_names(parts))


def sample_of(texts: Iterable[str]) -> str:
    """Return the start of a tier's or a column's text, for a message."""
    shown = (" ".join(text.split())[:40] for text in islice(texts, 2))
    return '("' + " | ".join(shown) + '")'


def header_of(audio: Path | None) -> AudioInfo | None:
    """Return the header, or None for missing or bad audio, which its utterances will report."""
    try:
        return probe(file_source(audio)) if audio else None
    except InputError:
        return None


def time_unit(spans: Sequence[_Span], audio: Path | None) -> float:
    """Return the seconds in one count, for times in a recording that are whole numbers.

    That is the largest of a second, a millisecond, a sample and HTK's 100 ns that fits the audio.
    """
    if not spans or (header := header_of(audio)) is None:
        return 1.0
    last = max(span.end or span.start for span in spans)
    typical = statistics.median((span.end or span.start) - span.start for span in spans)
    for unit in (1.0, 0.001, 1 / header.rate, HTK_SECONDS):
        if last * unit <= 1.5 * header.frames / header.rate + 1:
            return unit if typical * unit >= _SHORTEST_TYPICAL else 1.0
    return 1.0


def in_seconds(span: _Span, unit: float, offset: float = 0.0) -> _Span:
    """Return a span in seconds, whose times counted ``unit`` seconds from ``offset``."""
    end = span.end and max(round(span.end * unit + offset, 7), 0.0)
    return span._replace(start=max(round(span.start * unit + offset, 7), 0.0), end=end)


# The next two use os.path, since pathlib raises for an unknown ~user and for too long a name.
@lru_cache(maxsize=64)
def _joined(base: Path, folders: str) -> Path:
    return base / os.path.expanduser(folders)  # noqa: PTH111


def _is_audio_file(path: Path) -> bool:
    return is_audio(path.name) and os.path.isfile(path)  # noqa: PTH113


def _parts(name: str) -> list[str]:
    is_quoted = len(name) > 2 and name[0] == name[-1] and name[0] in "\"'"
    return (name[1:-1] if is_quoted else name).replace("\\", "/").split("/")


def _key(name: str) -> str:
    """Return a name without its case and leading zeros, which Windows and spreadsheets lose."""
    stem = plain_name(name).casefold()
    return (stem.lstrip("0") or "0") if stem.isdecimal() else stem


def _best(paths: list[Path], name: str) -> Path | None:
    """Return the file of this very name, or else that in the plainest format."""
    return min(paths, key=lambda path: (path.name != name, audio_rank(path)), default=None)
