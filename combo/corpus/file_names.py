"""Finds the files below a folder, and tells from their names what they are."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from combo.audio.ffmpeg import MEDIA_SUFFIXES
from combo.common.errors import input_error
from combo.common.outputs import BACKUPS

# Of two recordings that differ only in their suffix, the one with the lower rank is preferred.
_RANKS = {suffix: rank for rank, suffix in enumerate(MEDIA_SUFFIXES)}
_NOTICES = frozenset(
    {"readme", "license", "licence", "copying", "citation", "changelog", "synthetic"}
    | {"lexicon", "lexiconp"}
)
# A folder that is named for the kind of its files. TIMIT's DR1 to DR8 are dialect regions.
_KIND_OF_FILE = re.compile(
    r"(audio|clip|wave?|flac|mp3|ogg|opus|sph|m4a|mp4|video|sound|recording|media|data|corpus"
    r"|txt|text|lab|label|transcript|transcription|annotation|eaf|elan|textgrid|srt|vtt|subtitle)"
    r"s?([-_ ]?(files|(8|16|22|24|44|48)(k|khz)?))?|dr[1-8]",
    re.IGNORECASE,
)


def suffix_of(name: str) -> str:
    """A file's suffix in small letters, looking through ``.gz``."""
    stem, dot, suffix = name.lower().removesuffix(".gz").rpartition(".")
    return dot + suffix if stem else ""


def is_audio(name: str) -> bool:
    """Whether the suffix is that of an audio or video file."""
    return name[name.rfind(".") :].lower() in _RANKS


def audio_rank(path: Path) -> int:
    """A sort key that puts plain audio before compressed audio and video."""
    return _RANKS.get(path.suffix.lower(), len(_RANKS))


def plain_name(name: str) -> str:
    """A file's name without any audio suffix. It is composed, since macOS decomposes accents."""
    return unicodedata.normalize("NFC", name.rpartition(".")[0] if is_audio(name) else name)


def stem_of(name: str) -> str:
    """Return a file's name up to its :func:`suffix_of`."""
    return name[: name.lower().rindex(suffix_of(name))]


def words_in(name: str) -> list[str]:
    """The words and numbers of a name such as ``testClean_100``, in small letters."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", parted.lower())


def telling_names(folders: Iterable[str]) -> tuple[str, ...]:
    """The names of folders, less those such as ``wav`` and ``txt``, which name a kind of file."""
    composed = (unicodedata.normalize("NFC", name) for name in folders)
    return tuple(name for name in composed if not _KIND_OF_FILE.fullmatch(name))


def is_hidden(name: str) -> bool:
    """Whether a file or folder is hidden, or is left by an archiver or an open spreadsheet."""
    return name.startswith((".", "~$")) or name in ("__MACOSX", "lost+found")


def is_notice(name: str) -> bool:
    """Whether a text file is about a corpus, and is no part of it."""
    return not _NOTICES.isdisjoint(words_in(name)[:1])


def walk(folder: Path, skipped: Collection[Path] = (), is_needed: bool = True) -> list[Path]:
    """Every file that is not hidden, in order. A folder that links lead to is entered once.

    What cannot be listed is refused, if it ``is_needed``. combo's runs and backups are left out.
    """

    def refuse(error: OSError) -> None:
        raise input_error(error.filename, f"cannot be read ({error.strerror})")

    files: list[Path] = []
    entered = {*folder.resolve().parents, *(each.resolve() for each in skipped)}
    entered.discard(folder.resolve())
    for parent, folders, names in os.walk(
        folder, onerror=refuse if is_needed else None, followlinks=True
    ):
        here = Path(parent)
        is_a_run = here != folder and "results.json" in names and "systems" in folders
        if (real := here.resolve()) in entered or is_a_run:
            folders.clear()
            continue
        entered.add(real)
        folders[:] = sorted(name for name in folders if not is_hidden(name) and name != BACKUPS)
        files += [here / name for name in sorted(names) if not is_hidden(name)]
    return files


def count_suffixes(files: Sequence[Path]) -> str:
    """The suffixes that files have, as in ``.wav (12), .mb (12)``."""
    counts = Counter(path.suffix or "none" for path in files)
    return ", ".join(f"{suffix} ({count})" for suffix, count in counts.most_common(12)) or "none"
