"""The ids and speakers that audio files get from their paths, in training and transcription."""

import logging
import unicodedata
from collections.abc import Collection
from pathlib import Path

from combo.corpus.files import plain_name, telling_names

log = logging.getLogger(__name__)

_SPLIT_FOLDERS = ("train", "dev", "test")


def recording_ids(audio: Collection[Path], folder: Path) -> dict[Path, str]:
    """Stems or, if any two are equal, paths from ``folder`` such as ``anna/01``."""
    stems = {path: plain_name(path.name) for path in audio}
    if len(set(stems.values())) == len(stems):
        return stems
    log.info("%s: file names repeat, so ids include the subfolder, as in anna/01.", folder)
    return {
        path: unicodedata.normalize("NFC", "/".join([*_subfolders(path, folder), stem]))
        for path, stem in stems.items()
    }


def folder_speakers(audio: Collection[Path], folder: Path) -> dict[Path, str | None]:
    """The first subfolder of each file, looking inside any folder that surrounds all the rest."""
    below = {path: _subfolders(path, folder) for path in audio}
    names = {
        folders: [name for name in telling_names(folders) if name.lower() not in _SPLIT_FOLDERS]
        for folders in set(below.values())
    }
    depth = _speaker_depth([names[folders] for folders in below.values()])
    return {path: next(iter(names[folders][depth:]), None) for path, folders in below.items()}


def _speaker_depth(chains: list[list[str]]) -> int:
    """The first level at which the folders differ, if most files lie that deep."""
    for depth in range(max(map(len, chains), default=0)):
        names = [chain[depth] for chain in chains if len(chain) > depth]
        if len(set(names)) > 1:
            return depth if 2 * len(names) > len(chains) else 0
    return 0


def _subfolders(path: Path, folder: Path) -> tuple[str, ...]:
    """The folders between ``folder`` and a file. Of a file that lies elsewhere, all of its own."""
    inside = path.parts[: len(folder.parts)] == folder.parts
    return path.parts[len(folder.parts) if inside else 1 : -1]
