"""Finds the files below a folder, and tells from their names what they are."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from combo.corpus.faults import refusal

# Of two files that differ only in their suffix, the one that comes earlier here is preferred.
PLAIN_AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".sph", ".aif", ".aiff", ".au", ".caf"),
    *(".ogg", ".opus", ".mp3"),
)
AUDIO_SUFFIXES = (
    *PLAIN_AUDIO_SUFFIXES,
    *(".wave", ".bwf", ".w64", ".rf64", ".aifc", ".snd", ".nist", ".wv", ".ape", ".tta", ".shn"),
    *(".m4a", ".m4b", ".aac", ".oga", ".spx", ".weba", ".mka", ".wma", ".mp2", ".mpga", ".ac3"),
    *(".amr", ".awb", ".gsm", ".3ga", ".dss", ".voc", ".ra"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".mpg", ".mpeg", ".ogv"),
    *(".3gp", ".3gpp", ".3g2", ".flv", ".ts", ".mts", ".m2ts", ".vob", ".mxf", ".dv", ".rm"),
)
_AUDIO = frozenset(AUDIO_SUFFIXES)
# A folder that is named for the kind of its files. TIMIT's DR1 to DR8 are dialect regions.
_KIND_OF_FILE = re.compile(
    r"(audio|clip|wave?|flac|mp3|ogg|opus|sph|m4a|mp4|video|sound|recording|media|data|corpus"
    r"|txt|text|lab|label|transcript|transcription|annotation|eaf|elan|textgrid|srt|vtt|subtitle)"
    r"s?([-_ ]?(files|(8|16|22|24|44|48)(k|khz)?))?|dr[1-8]",
    re.IGNORECASE,
)


def is_audio(path: Path) -> bool:
    """Whether the suffix is that of an audio or video file."""
    return path.suffix.lower() in _AUDIO


def plain_name(name: str) -> str:
    """A file's name without any audio suffix. It is composed, since macOS decomposes accents."""
    stem, dot, suffix = name.rpartition(".")
    return unicodedata.normalize("NFC", stem if stem and dot + suffix.lower() in _AUDIO else name)


def telling_names(folders: Iterable[str]) -> tuple[str, ...]:
    """The names of folders, less those such as ``wav`` and ``txt``, which name a kind of file."""
    composed = (unicodedata.normalize("NFC", name) for name in folders)
    return tuple(name for name in composed if not _KIND_OF_FILE.fullmatch(name))


def is_hidden(name: str) -> bool:
    """Whether a file or folder is hidden, or is left by an archiver or an open spreadsheet."""
    return name.startswith((".", "~$")) or name in ("__MACOSX", "lost+found")


def walk(folder: Path) -> list[Path]:
    """Every file that is not hidden, in order. A folder that links lead to is entered once."""

    def refuse(error: OSError) -> None:
        raise refusal(error.filename, f"cannot be read ({error.strerror})")

    files: list[Path] = []
    entered = set(folder.resolve().parents)
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        here = Path(parent)
        if (real := here.resolve()) in entered:
            folders.clear()
            continue
        entered.add(real)
        folders[:] = sorted(name for name in folders if not is_hidden(name))
        files += [here / name for name in sorted(names) if not is_hidden(name)]
    return files


def count_suffixes(files: Sequence[Path]) -> str:
    """The suffixes that files have, as in ``.wav (12), .mb (12)``."""
    counts = Counter(path.suffix or "none" for path in files)
    return ", ".join(f"{suffix} ({count})" for suffix, count in counts.most_common(12)) or "none"
