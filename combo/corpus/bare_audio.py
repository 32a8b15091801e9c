"""Audio with no transcripts, to be transcribed."""

from pathlib import Path
from typing import NamedTuple

from lhotse import CutSet, MonoCut, Recording

from combo.audio.channels import turns_by_side
from combo.audio.sources import file_source
from combo.common.errors import Faults, require
from combo.corpus.utterances import CutMaker, ListedUtterance, audio_cuts
from combo.language.spelling import compose


class BareAudio(NamedTuple):
    """A file to transcribe. It has one cut or, if it is a call, one for each turn."""

    recording: Recording
    cuts: list[MonoCut]
    sides: tuple[int, ...] = ()  # the channels of a call


def cuts_from_audio(path: Path, channel: int | None = None) -> CutSet:
    """A cut, with no text, for an audio file or for each one below a folder.

    Ids are file stems. If two subfolders share a stem, all ids are paths such as ``anna/01``;
    two files that differ only in their suffix are refused. Subfolders name speakers.
    """
    with Faults() as faults:
        cuts = audio_cuts(_utterances(path, channel, faults), channel)
    return CutSet.from_cuts(cuts)


def read_bare_audio(path: Path, channel: int | None, faults: Faults) -> list[BareAudio]:
    """Return the files of :func:`cuts_from_audio`, with every side of a call unless one is chosen.

    A file that cannot be used is left out, and added to ``faults``.
    """
    maker, files = CutMaker(channel), []
    for utterance in _utterances(path, channel, faults):
        with faults.collecting():
            recording = maker.recording(utterance)
            if channel is None and (sides := turns_by_side(recording)):
                turns = [cut for cuts in sides.values() for cut in cuts]
                files.append(BareAudio(recording, turns, tuple(sides)))
            else:
                files.append(BareAudio(recording, [maker.cut(utterance)]))
    maker.report([cut for file in files for cut in file.cuts])
    return files


def _utterances(path: Path, channel: int | None, faults: Faults) -> list[ListedUtterance]:
    require((channel or 0) >= 0, "The channel must be 0 or more.")
    path = Path(path).expanduser()
    if path.exists() and not path.is_dir():
        return [ListedUtterance(compose(path.stem), str(path), file_source(path))]
    # This imports every reader of transcripts, and one file need not wait for those.
    from combo.corpus.audio_folder import find_audio

    return find_audio(path, faults)
