"""Finds the recording that a transcript or a table means, wherever the files were made."""

import os
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from combo.audio.sources import Header, file_source, probe
from combo.common.errors import InputError, abridge, input_error
from combo.corpus.file_names import audio_rank, is_audio, plain_name, telling_names

# --- Finds the recording that a transcript or a table means, wherever the files were made.


class Recordings:
    """The audio files of a split. A look-up takes the same time however many there are."""

    def __init__(self, paths: Sequence[Path], root: Path) -> None:
        self.paths, self._root = paths, root
        self._absolute = cache(os.path.abspath)
        self._folders = cache(self._telling_folders)
        self._beside: dict[tuple[str, str], list[Path]] = defaultdict(list)
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        self._by_folder: dict[str, dict[str, list[Path]]] = {}  # for names that repeat
        for path in paths:
            folder, name = os.path.split(path)
            self._beside[self._absolute(folder), plain_name(name)].append(path)
            self._by_name[_key(name)].append(path)
        parents = {folder for folder, _ in self._beside}
        self._folder_names = {name for folder in parents for name in self._folders(folder)}

    def has(self, name: str) -> bool:
        """Whether any recording has the file name, with or without a suffix, that ends a path."""
        return _key(_parts(name)[-1]) in self._by_name

    def beside(self, folder: Path | str, name: str) -> Path | None:
        """The recording of this name in ``folder``. Without a suffix, the best of any kind."""
        return _best(self._beside.get((self._absolute(folder), plain_name(name)), []), name)

    def of_transcript(self, stem: str, folder: Path) -> Path | None:
        """The recording with a transcript's name: beside it, or in a parallel folder."""
        around = list(self._folders(self._absolute(folder)))
        return self.beside(folder, stem) or self._by_last_part(stem, around, None)

    def versions(self, path: Path) -> list[Path]:
        """The files that hold the same recording, such as a video and its sound track."""
        own = self._folders(self._absolute(path.parent))
        stem = plain_name(path.name)
        return [
            each
            for each in self._in_folders(_key(stem), own)
            if self._folders(self._absolute(each.parent)) == own and plain_name(each.name) == stem
        ]

    def find(self, name: str, near: Path, speaker: str | None = None) -> Path | None:
        """The recording that a file in the folder ``near`` calls ``name``.

        A path that leads nowhere is matched by its last part. Where several files have that name,
        the folders in the path and around ``near`` decide, and then one named for the ``speaker``.
        """
        *folders, last = _parts(name)
        for base in (near, self._root):
            folder = _joined(base, "/".join([*folders, ""]))
            found = self.beside(folder, last)
            if found and found.name == last:
                return found
            if is_audio(last) and _is_file(folder / last):
                return self._same_file(Path(os.path.normpath(folder / last)))
            if found and (folders or base is near):
                return found
        around = [*self._folders(self._absolute(near)), *map(str.casefold, telling_names(folders))]
        if found := self._by_last_part(last, around, speaker):
            return found
        return Path(name) if is_audio(last) and _is_file(Path(name)) else None

    def _by_last_part(self, name: str, around: list[str], speaker: str | None) -> Path | None:
        needed = [folder for folder in around if folder in self._folder_names]
        if speaker and self._in_folders(_key(name), narrower := [*needed, speaker.casefold()]):
            needed = narrower
        found = self._in_folders(_key(name), needed)
        if len(found) > 1:
            found = [each for each in found if plain_name(each.name) == plain_name(name)] or found
            places = {each: self._folders(self._absolute(each.parent)) for each in found}
            found = [each for each in found if set(places[each]) == set(needed)] or found
            if len({places[each] for each in found}) > 1:
                raise input_error(name, f"could be any of {abridge(found)}. Give its folder too")
        return _best(found, name)

    def _in_folders(self, key: str, folders: Iterable[str]) -> list[Path]:
        """The recordings of one name that lie inside all of ``folders``."""
        paths, needed = self._by_name.get(key, []), set(folders)
        if len(paths) > 1 and needed:
            if key not in self._by_folder:
                self._by_folder[key] = defaultdict(list)
                for path in paths:
                    for folder in set(self._folders(self._absolute(path.parent))):
                        self._by_folder[key][folder].append(path)
            paths = min((self._by_folder[key].get(folder, []) for folder in needed), key=len)
        if not needed:
            return paths
        return [p for p in paths if needed.issubset(self._folders(self._absolute(p.parent)))]

    def _same_file(self, path: Path) -> Path:
        """A link may give a known recording a second path."""
        known = self._by_name.get(_key(path.name), [])
        return known[0] if len(known) == 1 and known[0].resolve() == path.resolve() else path

    def _telling_folders(self, folder: str) -> tuple[str, ...]:
        parts = Path(os.path.relpath(folder, self._absolute(self._root))).parts
        return tuple(name.casefold() for name in telling_names(parts))


@lru_cache(maxsize=64)
def _joined(base: Path, folders: str) -> Path:
    try:
        return base / Path(folders).expanduser()
    except RuntimeError:  # an unknown ~user
        return base / folders


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # too long, or not permitted
        return False


def _parts(name: str) -> list[str]:
    is_quoted = len(name) > 2 and name[0] == name[-1] and name[0] in "\"'"
    return (name[1:-1] if is_quoted else name).replace("\\", "/").split("/")


def _key(name: str) -> str:
    """Windows ignores letter case, and a spreadsheet drops the zeros in front of a number."""
    stem = plain_name(name).casefold()
    return stem.lstrip("0") or "0" if stem.isdecimal() else stem


def _best(paths: list[Path], name: str) -> Path | None:
    if len(paths) < 2:
        return paths[0] if paths else None
    return min(paths, key=lambda path: (path.name != name, audio_rank(path)))


# --- What transcripts and tables say of recordings, before utterances get their ids.

_HTK_SECONDS = 1e-7
_SHORTEST_TYPICAL = 0.03  # seconds: a phone


class Segment(NamedTuple):
    """Some speech and its text. It is the whole of the recording unless it ``is_timed``."""

    audio: Path | None
    place: str
    text: str | None
    name: str | None = None  # its id, if a table gives one or the audio is missing
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    is_timed: bool = False
    is_row: bool = False  # of a table
    tier: str | None = None  # whose name may be the speaker's
    split: str | None = None  # as a table names it


def sample_of(texts: Iterable[str]) -> str:
    """The start of a tier's or a column's text, for a message."""
    shown = (" ".join(text.split())[:40] for text in islice(texts, 2))
    return '("' + " | ".join(shown) + '")'


def header_of(audio: Path) -> Header | None:
    """``None`` for audio that cannot be read, which is reported with its utterances."""
    try:
        return probe(file_source(audio))
    except InputError:
        return None


def time_unit(spans: Sequence[tuple[float, float]], audio: Path) -> float:
    """The seconds in one count of times that are whole numbers.

    That is the largest of a second, a millisecond, a sample and HTK's 100 ns that fits the audio.
    """
    if (header := header_of(audio)) is None:
        return 1.0
    last = max((end for _, end in spans), default=0)
    typical = statistics.median([end - start for start, end in spans] or [0])
    for unit in (1.0, 0.001, 1 / header.rate, _HTK_SECONDS):
        if last * unit <= 1.5 * header.frames / header.rate + 1:
            return unit if typical * unit >= _SHORTEST_TYPICAL else 1.0
    return 1.0
