"""The ids and speakers that audio files get from their paths, in training and transcription."""

import logging
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from combo.corpus.files import plain_name, telling_names
from combo.corpus.split_names import is_split_name

log = logging.getLogger(__name__)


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


def folder_speakers(audio: Collection[Path], folders: Sequence[Path]) -> dict[Path, str | None]:
    """The first subfolder of each file below one of ``folders``, which are those of a split.

    A folder that surrounds all the rest is passed over.
    """
    groups: dict[Path, list[Path]] = defaultdict(list)
    for path in audio:
        groups[next((each for each in folders if _is_inside(path, each)), folders[0])].append(path)
    return {
        path: speaker
        for folder, paths in groups.items()
        for path, speaker in _speakers(paths, folder).items()
    }


def _speakers(audio: Collection[Path], folder: Path) -> dict[Path, str | None]:
    below = {path: _subfolders(path, folder) for path in audio}
    names = {
        folders: [name for name in telling_names(folders) if not is_split_name(name)]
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
    return path.parts[len(folder.parts) if _is_inside(path, folder) else 1 : -1]


def _is_inside(path: Path, folder: Path) -> bool:
    return path.parts[: len(folder.parts)] == folder.parts
