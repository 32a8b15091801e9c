"""Audio with no transcripts, to be transcribed.

Ids and speakers follow the rules of training. An id is the file's stem or, if two subfolders share
a stem, a path such as ``anna/01``. Subfolders name speakers.
"""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from lhotse import CutSet, MonoCut, Recording

from combo.audio.channels import turns_by_side
from combo.audio.sources import file_source
from combo.common.errors import Faults, require
from combo.corpus.utterances import CutMaker, ListedUtterance
from combo.language.spelling import compose


class BareAudio(NamedTuple):
    """A file to transcribe. It has one cut or, if it is a call, one for each turn."""

    recording: Recording
    cuts: list[MonoCut]
    sides: tuple[int, ...] = ()  # the channels of a call


def read_bare_audio(
    path: Path,
    channel: int | None,
    faults: Faults,
    split_calls: bool = True,
    skipped: Collection[Path] = (),
) -> list[BareAudio]:
    """Return an audio file, or each one below a folder, with cuts that have no text.

    Args:
        path: The file or the folder.
        channel: The channel to read, or None for whichever has the speech.
        faults: This gets each file that cannot be used, which is then left out.
        split_calls: Whether a call is cut into the turns of all its sides, if no channel is chosen.
        skipped: Files that are left out.
    """
    require((channel or 0) >= 0, "The channel must be 0 or more.")
    maker, files = CutMaker(channel), []
    listed = _list_audio(Path(path).expanduser(), faults)
    for utterance in (found for found in listed if Path(found.place) not in skipped):
        with faults.collecting():
            files.append(bare_audio_of(utterance, maker, split_calls and channel is None))
    maker.report([cut for file in files for cut in file.cuts])
    return files


def bare_audio_of(utterance: ListedUtterance, maker: CutMaker, split_calls: bool) -> BareAudio:
    """Return a recording as one cut or, if it is a call that is to be split, as its turns."""
    recording = maker.recording(utterance)
    if split_calls and (sides := turns_by_side(recording)):
        turns = [cut for cuts in sides.values() for cut in cuts]
        return BareAudio(recording, turns, tuple(sides))
    return BareAudio(recording, [maker.cut(utterance)])


def cuts_from_audio(path: Path, channel: int | None = None) -> CutSet:
    """Return one whole cut for each file of :func:`read_bare_audio`, or raise all the faults."""
    with Faults() as faults:
        files = read_bare_audio(path, channel, faults, split_calls=False)
    return CutSet.from_cuts(cut for file in files for cut in file.cuts)


def _list_audio(path: Path, faults: Faults) -> list[ListedUtterance]:
    if path.exists() and not path.is_dir():
        return [ListedUtterance(compose(path.stem), str(path), file_source(path))]
    # This imports every reader of transcripts, and one file need not wait for those.
    from combo.corpus.audio_folder import find_audio

    return find_audio(path, faults)
