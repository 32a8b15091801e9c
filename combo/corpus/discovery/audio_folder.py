"""Folders of audio files, with transcripts beside them or in tables."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from combo.corpus.config import CorpusConfig
from combo.corpus.discovery.naming import name_passages
from combo.corpus.discovery.unread import report_unread
from combo.corpus.faults import Faults, InputError, refusal, report
from combo.corpus.file_names import (
    audio_rank,
    count_suffixes,
    is_audio,
    plain_name,
    suffix_of,
    walk,
)
from combo.corpus.formats.prose import structure_in
from combo.corpus.pairing.passages import Passage, sample_of
from combo.corpus.pairing.reading import Reading, read_documents
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.sound.media import PLAIN_AUDIO_SUFFIXES
from combo.corpus.utterances import Utterance

_PACKED = frozenset({".zip", ".tar", ".tgz", ".bz2", ".xz", ".7z", ".rar", ".parquet", ".arrow"})
_MOST_ENDINGS, _SAMPLE_LENGTH = 8, 40
_SAME_RECORDING = "Not read, since another file has the same recording"


def find_audio(path: Path, faults: Faults) -> list[Utterance]:
    """One utterance, without text, for each audio file below a folder.

    Two audio files that would have one id are left out, and added to ``faults``.
    """
    if not path.exists():
        raise refusal(path, "cannot be read (No such file or directory)")
    files = walk(path)
    audio = [each for each in files if is_audio(each.name)]
    if not audio:
        raise _nothing_to_read(path, files)
    audio = _without_copies(audio, faults)
    return name_passages([Passage(each, str(each), None) for each in audio], path)


def read_audio_folder(folder: Path, encoding: str | None, faults: Faults) -> list[Utterance]:
    """The utterances of all the recordings and transcripts below a folder."""
    files, config = walk(folder), CorpusConfig(encoding=encoding)
    recordings = Recordings([each for each in files if is_audio(each.name)], folder)
    reading = read_documents(files, recordings, folder, config, faults)
    require_transcripts(reading, files, folder)
    add_untranscribed(reading, recordings.paths, recordings)
    report_unread([each for each in files if each not in reading.used], folder)
    return name_passages(reading.passages, folder)


def require_transcripts(reading: Reading, files: Sequence[Path], folder: Path) -> None:
    """Refuse a split whose ``files`` gave nothing, unless another fault already says why."""
    if not reading.passages and not reading.settled and not reading.has_tiers:
        raise InputError(*reading.doubts) if reading.doubts else _nothing_to_read(folder, files)


def add_untranscribed(reading: Reading, audio: Sequence[Path], recordings: Recordings) -> None:
    """Add a passage with no text for each of the recordings in ``audio`` that has none."""
    transcribed = {each.audio for each in reading.passages}
    spare, bare = [], []
    for path in (each for each in audio if each not in transcribed and each not in reading.settled):
        versions = recordings.versions(path)
        is_copy = not transcribed.isdisjoint(versions) or path != min(versions, key=audio_rank)
        if is_copy or path in reading.linked:
            spare.append(path)
        else:
            bare.append(Passage(path, str(path), None))
    report(_SAME_RECORDING, spare)
    if bare:
        report("Files that may hold the missing transcripts", list(map(str, reading.doubts)))
    reading.passages += bare
    reading.used.update(audio)


def _nothing_to_read(folder: Path, files: Sequence[Path]) -> InputError:
    """The error for a folder that lacks audio or transcripts. It says what is there."""
    seen = f"The suffixes of its files: {count_suffixes(files)}"
    if not any(is_audio(each.name) for each in files):
        is_packed = any(suffix_of(each.name) in _PACKED for each in files)
        return refusal(folder, f"holds no audio files. {seen}" + ". Unpack them first" * is_packed)
    advice = "A transcript needs the name of its audio file, and a table a column of such names"
    if samples := _texts_beside_audio(files):
        choices = (f"corpus.transcript_suffix={end} {sample}" for end, sample in samples.items())
        advice = f"To read some as text, set {' or '.join(choices)}"
    return refusal(folder, f"no transcript was found for its audio. {seen}. {advice}")


def _texts_beside_audio(files: Sequence[Path]) -> dict[str, str]:
    """Each ending of the plain text files that are named after a recording, with a sample."""
    stems = {plain_name(each.name) for each in files if is_audio(each.name)}
    firsts: dict[str, Path] = {}
    for path in (each for each in files if not is_audio(each.name)):
        dots = (place for place, character in enumerate(path.name) if character == ".")
        if end := next((path.name[n:] for n in dots if plain_name(path.name[:n]) in stems), None):
            firsts.setdefault(end, path)
    samples = {}
    for end, path in list(firsts.items())[:_MOST_ENDINGS]:
        with suppress(OSError), path.open(encoding="utf-8-sig", errors="replace") as file:
            start = " ".join(file.read(_SAMPLE_LENGTH).split())
            if start.isprintable() and not structure_in(start):
                samples[end] = sample_of([start])
    return samples


def _without_copies(audio: list[Path], faults: Faults) -> list[Path]:
    """Of a video and the audio file of the same name, that file. Two audio files are refused."""
    chosen: dict[tuple[Path, str], Path] = {}
    spare, ambiguous = [], set()
    for path in sorted(audio, key=audio_rank):
        if (namesake := chosen.setdefault((path.parent, plain_name(path.name)), path)) == path:
            continue
        if path.suffix.lower() in PLAIN_AUDIO_SUFFIXES:
            first, second = sorted([path, namesake])
            faults.add(second, f"would have the same id as {first}. Rename or remove one")
            ambiguous.add(namesake)
        else:
            spare.append(path)
    report(_SAME_RECORDING, spare)
    kept = set(chosen.values()) - ambiguous
    return [path for path in audio if path in kept]
