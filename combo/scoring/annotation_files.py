"""Writes a file for each recording, in the formats of annotation tools."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from combo.common.files import file_stems
from combo.scoring.elan import write_elan
from combo.scoring.recordings import Annotated
from combo.scoring.subtitles import write_srt
from combo.scoring.textgrids import write_recording_textgrid

_SUFFIXES = {"eaf": ".eaf", "textgrid": ".TextGrid", "srt": ".srt"}


def annotation_paths(folder: Path, format: str, names: Sequence[str]) -> list[Path]:
    """The files of the recordings that have these ids."""
    return [folder / f"{stem}{_SUFFIXES[format]}" for stem in file_stems(names)]


def write_annotations(
    folder: Path, format: str, recordings: Sequence[Annotated], home: Path
) -> None:
    """Write the files in ``folder``. An ELAN file links its media as seen from ``home``."""
    writers: dict[str, Callable[[Path, Annotated], None]] = {
        "eaf": partial(write_elan, home=home),
        "textgrid": write_recording_textgrid,
        "srt": write_srt,
    }
    paths = annotation_paths(folder, format, [recording.name for recording in recordings])
    for path, recording in zip(paths, recordings, strict=True):
        writers[format](path, recording)
