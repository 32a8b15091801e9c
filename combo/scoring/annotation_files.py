"""Writes a file for each recording, in the formats of annotation tools."""

from collections.abc import Callable, Sequence
from pathlib import Path

from combo.common.files import file_stems
from combo.scoring.elan import write_elan
from combo.scoring.recordings import Annotated
from combo.scoring.subtitles import write_srt
from combo.scoring.textgrids import write_recording_textgrid

_FORMATS: dict[str, tuple[str, Callable[[Path, Annotated], None]]] = {
    "eaf": (".eaf", write_elan),
    "textgrid": (".TextGrid", write_recording_textgrid),
    "srt": (".srt", write_srt),
}


def annotation_paths(folder: Path, format: str, names: Sequence[str]) -> list[Path]:
    """The files of the recordings that have these ids."""
    return [folder / f"{stem}{_FORMATS[format][0]}" for stem in file_stems(names)]


def write_annotations(folder: Path, format: str, recordings: Sequence[Annotated]) -> None:
    paths = annotation_paths(folder, format, [recording.name for recording in recordings])
    for path, recording in zip(paths, recordings, strict=True):
        _FORMATS[format][1](path, recording)
