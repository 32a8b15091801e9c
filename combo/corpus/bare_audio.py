"""Audio with no transcripts, to be transcribed."""

from pathlib import Path

from lhotse import CutSet

from combo.common.errors import require
from combo.corpus.orthography.words import compose
from combo.corpus.sound.sources import file_source
from combo.corpus.utterances import Utterance, audio_cuts


def cuts_from_audio(path: Path, channel: int | None = None) -> CutSet:
    """A cut, with no text, for an audio file or for each one below a folder.

    Ids are file stems. If two subfolders share a stem, all ids are paths such as ``anna/01``;
    two files that differ only in their suffix are refused. Subfolders name speakers.
    """
    require((channel or 0) >= 0, "The channel must be 0 or more.")
    path = Path(path).expanduser()
    if path.exists() and not path.is_dir():
        utterances = [Utterance(compose(path.stem), str(path), file_source(path))]
    else:  # which imports every reader of transcripts, and one file need not wait for those
        from combo.corpus.discovery.audio_folder import find_audio

        utterances = find_audio(path)
    return CutSet.from_cuts(audio_cuts(utterances, channel))
