"""The stretches that a run has listed and a person has corrected, as a part of a corpus.

A run writes them as ELAN files, in a folder whose name begins with ``PREFIX``. That folder is then
moved into the corpus as it is. It is read apart from the other files, so it fits beside any of
them: a Kaldi data directory, a table, or ELAN files whose tiers have to be chosen.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from combo.common.errors import Faults
from combo.config.corpus import CorpusConfig
from combo.corpus.audio_folder import name_segments, report_unread
from combo.corpus.documents import read_documents
from combo.corpus.file_names import is_audio
from combo.corpus.recordings import Recordings
from combo.corpus.utterances import ListedUtterance

PREFIX = "transcribe-next-"


def read_corrections(files: Sequence[Path], root: Path, faults: Faults) -> list[ListedUtterance]:
    """Return an utterance for each annotation in the files of such folders, below ``root``.

    A file's audio is what it links, or what lies beside it. It is never looked for by its name in
    the rest of the corpus, where another recording may have that name.
    """
    audio = [path for path in files if is_audio(path.name)]
    documents = [path for path in files if not is_audio(path.name)]
    reading = read_documents(documents, Recordings(audio, root), root, CorpusConfig(), faults)
    report_unread([path for path in documents if path not in reading.used], root)
    return [_apart(utterance) for utterance in name_segments(reading.segments, root)]


def _apart(utterance: ListedUtterance) -> ListedUtterance:
    """Give an utterance ids that no other of the corpus has, and no speaker but its tier's."""
    return replace(
        utterance,
        id=f"corrected/{utterance.id}",
        recording_id=utterance.recording_id and f"corrected/{utterance.recording_id}",
        speaker=None if utterance.speaker_is_folder else utterance.speaker,
        speaker_is_folder=False,
    )
