"""Divides a root's files among its splits, by the names of folders and listings."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from combo.corpus import formats
from combo.corpus.config import CorpusConfig
from combo.corpus.faults import InputError
from combo.corpus.files import is_audio, is_hidden, plain_name, suffix_of, walk, words_in
from combo.corpus.formats.base import Document
from combo.corpus.manifests import find_manifests, manifest_kind
from combo.corpus.pairing.columns import Columns
from combo.corpus.pairing.documents import read_tables
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.split_names import EVAL, is_split_name, part_name, split_named

_SMALL_TABLE = 1000  # bytes, which may be a header and no more
_SPLIT_COLUMN = re.compile(r"\b(split|subset|set|partition)\b", re.IGNORECASE)


class Part(NamedTuple):
    """The files of one split."""

    folders: list[Path]
    listings: list[Path]  # tables and manifests that lie outside those folders
    files: list[Path]  # the listings, and all in the folders


class Parts:
    """The splits that a root's folders, listings or tables' columns name."""

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        self._root, self._config = root, config
        self.top = sorted(p for p in root.iterdir() if p.is_dir() and not is_hidden(p.name))
        named = [folder for folder in self.top if split_named(folder.name)]
        self.files = walk(root, skipped=named, is_needed=not named)
        self.files += [path for folder in named for path in walk(folder)]
        self._inside = self._split_folders(named)
        self.shared = [path for path in self.files if path.parent not in self._inside]
        self._listings = [path for path in self.shared if self._is_listing(path)]
        self._folders = _by_split({*self._inside.values()}, lambda folder: folder.name)
        self._chosen = _by_split(self._listings, lambda path: part_name(path.name))
        listings = set(self._listings)
        self.shared = [path for path in self.shared if path not in listings]
        found = {*self._folders, *self._chosen} or self._splits_in_columns()
        self._eval = "test" if "test" not in found else "dev" if "dev" not in found else EVAL
        self.splits = {self._eval if name == EVAL else name for name in found}

    @cached_property
    def recordings(self) -> Recordings:
        """All the audio below the root."""
        return Recordings([path for path in self.files if is_audio(path.name)], self._root)

    @property
    def home(self) -> Path:
        """The innermost folder that holds all the splits."""
        paths = [
            path.parent for own in (self._folders, self._chosen) for s in own for path in own[s]
        ]
        return Path(os.path.commonpath(paths)) if paths else self._root

    def among_files(self, paths: Iterable[Path]) -> set[Path]:
        """The files below the root that ``paths`` lead to."""
        real = {path.name: path.resolve() for path in paths}
        return {p for p in self.files if p.name in real and p.resolve() == real[p.name]}

    def split_of(self, name: str) -> str | None:
        """The split that a name stands for in this corpus."""
        split = split_named(name)
        return self._eval if split == EVAL else split

    def part(self, split: str) -> Part | None:
        """The files of train, dev or test, or else of the folders and listings of that name."""
        if split in self.splits:
            key = (
                EVAL
                if split == self._eval and split not in {*self._folders, *self._chosen}
                else split
            )
            folders, listings = self._folders.get(key, []), self._chosen.get(key, [])
        elif (self._root / split).is_dir():
            return Part([self._root / split], [], walk(self._root / split))
        else:
            words = words_in(split)
            folders = sorted({f for f in self._inside.values() if words_in(f.name) == words})
            listings = [path for path in self._listings if _has_words(path.name, words)]
            if not folders and not listings:
                return None
        inside = [path for path in self.files if self._inside.get(path.parent) in folders]
        return Part(folders, listings, [*listings, *self._without_others(inside, folders)])

    def names(self) -> list[str]:
        """Of the folders and listings that a user may have meant."""
        paths = {*self.top, *self._inside.values(), *self._listings}
        return sorted(str(path.relative_to(self._root)) for path in paths)

    def _split_folders(self, named: list[Path]) -> dict[Path, Path]:
        """For each folder that lies in a split's folder, or is one, that folder."""
        inside = {}
        for parent in {*named, *(path.parent for path in self.files)}:
            parts = parent.parts[len(self._root.parts) :]
            depths = [depth for depth, name in enumerate(parts) if split_named(name)]
            if depths:
                depth = next((each for each in depths if is_split_name(parts[each])), depths[0])
                inside[parent] = self._root.joinpath(*parts[: depth + 1])
        is_described = has_listing(self._root) and not any(
            split_named(part_name(path.name))
            for own in find_manifests(self._root).values()
            for path in own
        )
        if any(each.name.lower() in ("train", "dev", "test") for each in named):
            return inside
        if is_described:
            return {}
        splits = {split_named(folder.name) for folder in inside.values()}
        has_test = any(split_named(each.name) == "test" for each in named)
        is_most = 2 * sum(path.parent in inside for path in self.files) >= len(self.files)
        return inside if has_test or is_most or ("train" in splits and len(splits) > 1) else {}

    def _is_listing(self, path: Path) -> bool:
        """Whether a file is a manifest or a table of recordings that is named for a split."""
        is_manifest = manifest_kind(path.name) is not None
        if not (is_manifest or suffix_of(path.name) in formats.TABLE_SUFFIXES):
            return False
        if not split_named(name := part_name(path.name)) or plain_name(path.stem) in self._stems:
            return False
        try:
            is_clear = is_split_name(name) and suffix_of(path.name) != ".txt"
            if is_manifest or (is_clear and path.stat().st_size > _SMALL_TABLE):
                return True
            return any(columns.rows or columns.table.faults for columns in self._tables(path))
        except (InputError, OSError):  # reading the split says why
            return is_split_name(name)

    def _without_others(self, files: list[Path], folders: list[Path]) -> list[Path]:
        """A folder such as ``train_data`` may hold the listings of all splits. Keep its own."""
        own = {split_named(folder.name) for folder in folders}
        splits = {
            path: split_named(part_name(path.name))
            for path in files
            if path.parent in folders and self._is_listing(path)
        }
        if own.isdisjoint(splits.values()):
            return files
        return [path for path in files if path not in splits or splits[path] in own]

    def _splits_in_columns(self) -> set[str]:
        found: set[str | None] = set()
        for path in self.shared:
            suffix = suffix_of(path.name)
            if suffix not in formats.TABLE_SUFFIXES or plain_name(path.stem) in self._stems:
                continue
            with suppress(InputError):
                document = Document(path, self._config.encoding, suffix)
                is_text = suffix not in formats.spreadsheet.FORMAT.suffixes
                is_possible = not is_text or _SPLIT_COLUMN.search(document.text, 0, 5000)
                if is_possible or "split" in self._config.columns:
                    for columns in self._tables(path):
                        found.update(map(split_named, _values(columns, "split")))
        return set(filter(None, found))

    def _tables(self, path: Path) -> list[Columns]:
        document = Document(path, self._config.encoding, suffix_of(path.name))
        return read_tables(document, self.recordings, self._config)

    @cached_property
    def _stems(self) -> Collection[str]:
        return {plain_name(path.name) for path in self.files if is_audio(path.name)}


def has_listing(folder: Path) -> bool:
    """Whether a folder is a Kaldi data directory, or has lhotse's manifests."""
    return any(folder.glob("wav.scp")) or bool(find_manifests(folder))


def _by_split(paths: Iterable[Path], name_of: Callable[[Path], str]) -> dict[str, list[Path]]:
    """Each split's paths. Beside ``dev``, ``dev_more`` is left out, and so is ``old/dev``."""
    found: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(paths):
        found[split_named(name_of(path)) or ""].append(path)
    chosen = {}
    for split, own in found.items():
        ranks = {p: (not is_split_name(name_of(p)), len(p.parts), p.name != split) for p in own}
        best = min(ranks.values())
        chosen[split] = [path for path in own if ranks[path] == best]
    return chosen


def _has_words(name: str, words: list[str]) -> bool:
    return f" {' '.join(words)} " in f" {' '.join(words_in(name))} "


def _values(columns: Columns, role: str) -> set[str]:
    if (index := columns.roles.get(role)) is None:
        return set()
    return {row.cells[index] for row in columns.rows if index < len(row.cells)}
