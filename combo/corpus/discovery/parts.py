"""Divides a root's files among its splits, by the names of folders and listings."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from combo.corpus.discovery.split_names import EVAL, SPLITS, is_split_name, part_name, split_named
from combo.corpus.discovery.survey import Survey
from combo.corpus.file_names import walk, words_in
from combo.corpus.manifests import find_manifests


class Part(NamedTuple):
    """The files of one split."""

    folders: list[Path]
    listings: list[Path]  # tables and manifests that lie outside those folders
    files: list[Path]  # the listings, and all in the folders


class Parts:
    """The splits that a root's folders, listings or tables' columns name."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self._root = survey, survey.root
        self._inside = _split_folders(survey)
        outside = [path for path in survey.files if path.parent not in self._inside]
        self._all_listings = set(filter(survey.is_listing, outside))
        self.shared = [path for path in outside if path not in self._all_listings]
        folders = _by_split({folder: folder.name for folder in self._inside.values()})
        listings = _by_split({path: part_name(path.name) for path in self._all_listings})
        found = {*folders, *listings} or survey.splits_in_columns()
        self._eval = "test" if "test" not in found else "dev" if "dev" not in found else EVAL
        self._places = {
            self.split_of(name): (folders.get(name, []), listings.get(name, [])) for name in found
        }
        self.splits = set(self._places)

    @property
    def home(self) -> Path:
        """The innermost folder that holds all the splits."""
        paths = [path.parent for place in self._places.values() for own in place for path in own]
        return Path(os.path.commonpath(paths)) if paths else self._root

    def split_of(self, name: str) -> str:
        """The split that a name stands for in this corpus, or else the name itself."""
        split = split_named(name) or name
        return self._eval if split == EVAL else split

    def part(self, split: str) -> Part | None:
        """The files of train, dev or test, or else of the folders and listings of that name."""
        if split in self._places:
            folders, listings = self._places[split]
        elif (self._root / split).is_dir():
            return Part([self._root / split], [], walk(self._root / split))
        else:
            folders = sorted({f for f in self._inside.values() if _has_words(f.name, split)})
            listings = sorted(path for path in self._all_listings if _has_words(path.name, split))
            if not folders and not listings:
                return None
        if listings:  # a Kaldi directory that lies deeper than they do was made from them
            depth = len(listings[0].parts)
            folders = [f for f in folders if len(f.parts) <= depth or not has_listing(f)]
        return Part(folders, listings, [*listings, *self._files_in(set(folders))])

    def names(self) -> list[str]:
        """Of the folders and listings that a user may have meant."""
        paths = {*self._survey.folders, *self._inside.values(), *self._all_listings}
        return sorted(str(path.relative_to(self._root)) for path in paths)

    def _files_in(self, folders: set[Path]) -> list[Path]:
        """Should a split's folder hold the listings of all splits, only its own are given."""
        files = [path for path in self._survey.files if self._inside.get(path.parent) in folders]
        own = {split_named(folder.name) for folder in folders}
        listings = [p for p in files if p.parent in folders and self._survey.is_listing(p)]
        others = {path for path in listings if split_named(part_name(path.name)) not in own}
        return files if len(others) == len(listings) else [p for p in files if p not in others]


def has_listing(folder: Path) -> bool:
    """Whether a folder is a Kaldi data directory, or has lhotse's manifests."""
    return any(folder.glob("wav.scp")) or bool(find_manifests(folder))


def _split_folders(survey: Survey) -> dict[Path, Path]:
    """For each folder that lies in a split's folder, or is one, that folder.

    A name such as ``Val`` or ``train ride`` counts only where the corpus as a whole bears it out.
    """
    root, named = survey.root, survey.split_folders
    are_at_top = any(folder.name.lower() in SPLITS for folder in named)
    inside = {}
    for parent in {*named, *(path.parent for path in survey.files)}:
        names = parent.parts[len(root.parts) :]
        depths = [depth for depth, name in enumerate(names) if split_named(name)]
        if depths and (depths[0] == 0 or not are_at_top):
            depth = next((each for each in depths if is_split_name(names[each])), depths[0])
            inside[parent] = root.joinpath(*names[: depth + 1])
    if are_at_top:
        return inside
    if has_listing(root):
        return {}
    splits = {split_named(folder.name) for folder in inside.values()}
    has_test = any(split_named(folder.name) == "test" for folder in named)
    hold_most = 2 * sum(path.parent in inside for path in survey.files) >= len(survey.files)
    return inside if has_test or hold_most or ("train" in splits and len(splits) > 1) else {}


def _by_split(names: dict[Path, str]) -> dict[str, list[Path]]:
    """Each split's paths. Beside ``dev``, ``dev_more`` is left out, and so is ``old/dev``."""
    found: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(names):
        found[split_named(names[path]) or ""].append(path)

    def best(split: str, paths: Iterable[Path]) -> list[Path]:
        ranks = {p: (not is_split_name(names[p]), len(p.parts), p.name != split) for p in paths}
        lowest = min(ranks.values())
        return [path for path, rank in ranks.items() if rank == lowest]

    return {split: best(split, paths) for split, paths in found.items()}


def _has_words(name: str, part: str) -> bool:
    return f" {' '.join(words_in(part))} " in f" {' '.join(words_in(name))} "
