"""Folders of audio files, with transcripts beside them."""

import logging
import os
from dataclasses import replace
from pathlib import Path

from combo.corpus.faults import Faults, InputError, refusal, report
from combo.corpus.files import AUDIO_SUFFIXES, PLAIN_AUDIO_SUFFIXES, is_audio, walk
from combo.corpus.naming import folder_speakers, recording_ids
from combo.corpus.sources import file_source
from combo.corpus.text import Row, read_lines, read_table
from combo.corpus.utterances import Utterance
from combo.corpus.words import compose

log = logging.getLogger(__name__)

_TRANSCRIPT_SUFFIXES = (".txt", ".lab")
_NOT_TRANSCRIPTS = frozenset({"readme", "license", "licence", "lexicon", "lexiconp", "synthetic"})


def find_audio(path: Path) -> list[Utterance]:
    """One utterance, without text, for an audio file or for each one in a folder."""
    if not path.exists():
        raise refusal(path, "cannot be read (No such file or directory)")
    if not path.is_dir():
        return [Utterance(compose(path.stem), str(path), file_source(path))]
    with Faults() as faults:
        return list(_name_audio(walk(path), path, faults).values())


def read_audio_folder(folder: Path, encoding: str | None, faults: Faults) -> list[Utterance]:
    """Pair ``x.wav`` with ``x.txt``, ``x.lab`` or a line of a LibriSpeech ``*.trans.txt``.

    The subfolder that a file lies in names its speaker.
    """
    files = walk(folder)
    audio = _name_audio(files, folder, faults)
    texts = [path for path in files if path.suffix.lower() in _TRANSCRIPT_SUFFIXES]
    texts = [p for p in texts if p.stem.lower() not in _NOT_TRANSCRIPTS or _stem(p) in audio]
    transcripts, unreadable = _read_transcripts(texts, encoding, faults)
    utterances = []
    for stem, utterance in audio.items():
        row = transcripts.pop(stem, None)
        if row is None and not unreadable.isdisjoint([stem, stem.parent]):
            continue
        utterances.append(replace(utterance, text=row.value if row else None))
    for stem, row in transcripts.items():
        name = Path(os.path.relpath(stem, compose(str(folder)))).as_posix()
        utterances.append(Utterance(name, row.place, audio=None, text=row.value))
    return utterances


def _stem(path: Path) -> Path:
    """The path without its suffix, composed, since macOS decomposes the accents in file names."""
    return Path(compose(str(path.with_suffix(""))))


def _name_audio(files: list[Path], folder: Path, faults: Faults) -> dict[Path, Utterance]:
    """An utterance for each audio file. Ids are stems or, if any two are equal, relative paths."""
    audio: dict[Path, Path] = {}
    spare = []
    for path in sorted(
        filter(is_audio, files), key=lambda p: AUDIO_SUFFIXES.index(p.suffix.lower())
    ):
        if (twin := audio.setdefault(_stem(path), path)) == path:
            continue
        if path.suffix.lower() in PLAIN_AUDIO_SUFFIXES:
            first, second = sorted([path, twin])
            faults.add(second, f"would have the same id as {first}. Rename or remove one")
        else:
            spare.append(path)
    report("Not read, since an audio file has the same name", spare)
    if not audio:
        raise refusal(folder, "holds no audio files")
    chosen = set(audio.values())
    paths = [path for path in files if path in chosen]
    ids, speakers = recording_ids(paths, folder), folder_speakers(paths, folder)
    return {
        _stem(path): Utterance(ids[path], str(path), file_source(path), speaker=speakers[path])
        for path in paths
    }


def _read_transcripts(
    files: list[Path], encoding: str | None, faults: Faults
) -> tuple[dict[Path, Row], set[Path]]:
    """The transcripts, by the path without suffix that their audio should have.

    Also gives those paths, or for a table its folder, of the files that cannot be read.
    """
    transcripts: dict[Path, Row] = {}
    unreadable = set()
    for path in files:
        is_table = path.name.endswith(".trans.txt")
        named_after_audio = Path(path.stem).suffix.lower() in AUDIO_SUFFIXES  # x.wav.txt
        own = _stem(_stem(path) if named_after_audio else path)
        try:
            if is_table:
                table = read_table(path, encoding, faults)
                rows = {own.parent / compose(key): row for key, row in table.items()}
            else:
                text = " ".join(line for _, line in read_lines(path, encoding))
                rows = {own: Row(text, str(path))}
        except InputError as error:
            faults.found += error.faults
            unreadable.add(own.parent if is_table else own)
            continue
        for stem, row in rows.items():
            earlier = transcripts.setdefault(stem, row)
            if earlier.value != row.value:
                faults.add(row.place, f"disagrees with {earlier.place} about {stem.name}")
    return transcripts, unreadable
