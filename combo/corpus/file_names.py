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
_AUDIO_RANKS = {suffix: rank for rank, suffix in enumerate(MEDIA_SUFFIXES)}
# These are the first words of the names of text files that hold no transcripts.
_NOTICES = frozenset(
    {"readme", "license", "licence", "copying", "citation", "changelog", "synthetic"}
    | {"lexicon", "lexiconp"}
)
# This matches a folder named for the kind of its files. TIMIT's DR1 to DR8 are dialect regions.
_KIND_OF_FILE = re.compile(
    r"(audio|clip|wave?|flac|mp3|ogg|opus|sph|m4a|mp4|video|sound|recording|media|data|corpus"
    r"|txt|text|lab|label|transcript|transcription|annotation|eaf|elan|textgrid|srt|vtt|subtitle)"
    r"s?([-_ ]?(files|(8|16|22|24|44|48)(k|khz)?))?|dr[1-8]",
    re.IGNORECASE,
)


def walk(folder: Path, skipped: Collection[Path] = (), is_needed: bool = True) -> list[Path]:
    """Return every file below a folder, in order, less hidden ones and combo's runs and backups.

    Links are followed, but no folder is entered twice.

    Args:
        folder: Where to start.
        skipped: Folders that are not entered.
        is_needed: Whether a folder that cannot be listed is an input error, or is passed over.
    """

    def on_error(error: OSError) -> None:
        if is_needed:
            raise input_error(error.filename, f"cannot be read ({error.strerror})")

    files: list[Path] = []
    entered = {*folder.resolve().parents, *(path.resolve() for path in skipped)}
    entered.discard(folder.resolve())
    for parent, folders, names in os.walk(folder, onerror=on_error, followlinks=True):
        here = Path(parent)
        real_path = here.resolve()
        is_a_run = here != folder and "results.json" in names and "systems" in folders
        if real_path in entered or is_a_run:
            folders.clear()
            continue
        entered.add(real_path)
        folders[:] = sorted(name for name in folders if not is_hidden(name) and name != BACKUPS)
        files += [here / name for name in sorted(names) if not is_hidden(name)]
    return files


def suffix_of(name: str) -> str:
    """Return a file's suffix in small letters, looking through ``.gz``.

    >>> suffix_of("Talk.TextGrid.gz")
    '.textgrid'
    """
    stem, dot, suffix = name.lower().removesuffix(".gz").rpartition(".")
    return dot + suffix if stem else ""


def stem_of(name: str) -> str:
    """Return a file's name up to its :func:`suffix_of`."""
    return name[: name.lower().rindex(suffix_of(name))]


def plain_name(name: str) -> str:
    """Return a file's name without any audio suffix, and composed, since macOS parts accents."""
    return unicodedata.normalize("NFC", name.rpartition(".")[0] if is_audio(name) else name)


def words_in(name: str) -> list[str]:
    """Return the words and numbers of a name, in small letters.

    >>> words_in("testClean_100")
    ['test', 'clean', '100']
    """
    parted = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", parted.lower())


def is_audio(name: str) -> bool:
    """Return whether the suffix is that of an audio or video file."""
    return name[name.rfind(".") :].lower() in _AUDIO_RANKS


def audio_rank(path: Path) -> int:
    """Return a sort key that puts plain audio before compressed audio and video."""
    return _AUDIO_RANKS.get(path.suffix.lower(), len(_AUDIO_RANKS))


def is_hidden(name: str) -> bool:
    """Return whether a name is hidden, or is left by an archiver or an open spreadsheet."""
    return name.startswith((".", "~$")) or name in ("__MACOSX", "lost+found")


def is_notice(name: str) -> bool:
    """Return whether a text file is about a corpus, as a README is, or is its lexicon."""
    words = words_in(name)
    return bool(words) and words[0] in _NOTICES


def telling_names(folders: Iterable[str]) -> tuple[str, ...]:
    """Return the names of folders, less those such as ``wav``, which name a kind of file."""
    composed = (unicodedata.normalize("NFC", name) for name in folders)
    return tuple(name for name in composed if not _KIND_OF_FILE.fullmatch(name))


def count_suffixes(files: Sequence[Path]) -> str:
    """Return the commonest suffixes of files with their counts, as in ``.wav (12), .mb (12)``."""
    counts = Counter(path.suffix or "none" for path in files)
    return ", ".join(f"{suffix} ({count})" for suffix, count in counts.most_common(12)) or "none"
