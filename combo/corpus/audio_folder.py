"""Turns a folder of recordings, and the segments that were read of them, into utterances.

This is what a Kaldi recipe's data preparation does by hand. Where no file gives them, an
utterance's id comes from the name of its recording, and its speaker from a tier or a subfolder.
Training and transcription share those rules. Whatever was not read is reported.
"""

import logging
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from combo import formats
from combo.audio.ffmpeg import PLAIN_AUDIO_SUFFIXES
from combo.audio.sources import file_source
from combo.common.errors import Faults, InputError, input_error, report
from combo.corpus.documents import Reading
from combo.corpus.file_names import (
    audio_rank,
    count_suffixes,
    is_audio,
    is_notice,
    plain_name,
    suffix_of,
    telling_names,
    walk,
)
from combo.corpus.recordings import Recordings, Segment, sample_of
from combo.corpus.utterances import ListedUtterance
from combo.formats.plain_text import structure_in

log = logging.getLogger(__name__)

SPLITS = ("train", "dev", "test")

_PACKED_SUFFIXES = {".zip", ".tar", ".tgz", ".bz2", ".xz", ".7z", ".rar", ".parquet", ".arrow"}
# These may hold speech, transcripts, a lexicon or an LM, whether or not combo can read them.
_DATA_SUFFIXES = formats.SUFFIXES.union(
    _PACKED_SUFFIXES,
    (".trs", ".exb", ".flextext", ".xml", ".ttml", ".ctm", ".mlf", ".wrd", ".par", ".doc", ".docx"),
    (".odt", ".rtf", ".scp", ".dict", ".dic", ".lex", ".arpa", ".lm", ".raw", ".pcm"),
)
_MOST_WITH_ONE_NAME = 3  # recordings. A tier's name that more share is that of their language.
_MOST_LISTED = 50  # unread files of one folder. More are given as a count.
_MOST_ENDINGS = 8  # of files that a message offers as transcripts
_SAME_RECORDING = "Not read, since another file has the same recording"


def find_audio(folder: Path, faults: Faults) -> list[ListedUtterance]:
    """Return one utterance, without text, for each recording below a folder.

    Of a video and an audio file with one name, the audio file is used. Two audio files with one
    name are both left out, and added to ``faults``.
    """
    files = walk(folder)
    namesakes: dict[tuple[Path, str], list[Path]] = defaultdict(list)
    for path in files:
        if is_audio(path.name):
            namesakes[path.parent, plain_name(path.name)].append(path)
    if not namesakes:
        raise _nothing_to_read(folder, files)
    segments, copies = [], []
    for paths in namesakes.values():
        best, *others = sorted(paths, key=audio_rank)
        plain = [path for path in paths if path.suffix.lower() in PLAIN_AUDIO_SUFFIXES]
        if len(plain) > 1:
            faults.add(plain[1], f"would have the same id as {plain[0]}. Rename or remove one")
        else:
            segments.append(Segment(best, str(best), None))
            copies += others
    report(_SAME_RECORDING, copies)
    return name_segments(segments, folder)


def name_segments(
    segments: Sequence[Segment], base: Path, split_folders: Collection[Path] = ()
) -> list[ListedUtterance]:
    """Return an utterance for each segment, with an id and a speaker where no file gave them.

    Timed segments are numbered in order, as in ``talk-001``. Those without audio come last.

    Args:
        segments: The segments of one split.
        base: The folder whose subfolders may name speakers.
        split_folders: Folders that are named for the split, and so name no speaker.
    """
    by_audio: dict[Path, list[Segment]] = defaultdict(list)
    missing: dict[str, ListedUtterance] = {}
    for segment in segments:
        if segment.audio:
            by_audio[segment.audio].append(segment)
        else:
            name = segment.name or segment.place
            missing.setdefault(name, ListedUtterance(name, segment.place, None, segment.text))
    ids = _recording_ids(by_audio, base)
    speakers = _folder_speakers(by_audio, base, {path.name for path in split_folders} - {base.name})
    if len(set(speakers.values())) == 1 and all(segment.is_row for segment in segments):
        # The one folder of a table's audio names a speaker only if the files are named after it.
        speakers = {path: name for path, name in speakers.items() if name and name in path.name}
    tiers_are_speakers = _tiers_name_speakers(segments, has_others=any(speakers.values()))
    utterances = []
    for audio, group in by_audio.items():
        source, digits = file_source(audio), max(3, len(str(len(group))))
        for number, segment in enumerate(sorted(group, key=lambda s: s.start), start=1):
            key = f"{ids[audio]}-{number:0{digits}}" if segment.is_timed else ids[audio]
            place = segment.place if segment.is_timed or segment.is_row else str(audio)
            speaker = segment.speaker or (segment.tier if tiers_are_speakers else None)
            utterance = ListedUtterance(
                segment.name or key,
                place,
                source,
                segment.text,
                speaker or speakers.get(audio),
                ids[audio],
                segment.start,
                segment.end,
                speaker_is_folder=not speaker and bool(speakers.get(audio)),
            )
            utterances.append(utterance)
    return [*utterances, *missing.values()]


def require_transcripts(reading: Reading, files: Sequence[Path], folder: Path) -> None:
    """Raise an input error if a split's ``files`` gave nothing, and no other fault says why."""
    if not reading.segments and not reading.settled and not reading.has_tiers:
        raise InputError(*reading.doubts) if reading.doubts else _nothing_to_read(folder, files)


def add_untranscribed(reading: Reading, audio: Sequence[Path], recordings: Recordings) -> None:
    """Add a segment with no text for each of the recordings in ``audio`` that has none."""
    transcribed = {segment.audio for segment in reading.segments}
    copies, untranscribed = [], []
    for path in (p for p in audio if p not in transcribed and p not in reading.settled):
        versions = recordings.versions(path)
        is_copy = not transcribed.isdisjoint(versions) or path != min(versions, key=audio_rank)
        if is_copy or path in reading.linked:
            copies.append(path)
        else:
            untranscribed.append(Segment(path, str(path), None))
    report(_SAME_RECORDING, copies)
    if untranscribed:
        report("Files that may hold the missing transcripts", list(map(str, reading.doubts)))
    reading.segments += untranscribed
    reading.used.update(audio)


def report_unread(files: Iterable[Path], root: Path) -> None:
    """Report those of ``files`` that may hold speech, transcripts, a lexicon or an LM."""
    by_top_folder: dict[Path, list[Path]] = defaultdict(list)
    for path in files:
        is_data = is_audio(path.name) or suffix_of(path.name) in _DATA_SUFFIXES
        if is_data and (not is_notice(path.name) or path.name.lower().startswith("lexicon")):
            by_top_folder[root.joinpath(*_subfolders(path, root)[:1])].append(path)
    items: list[object] = []
    for folder, paths in by_top_folder.items():
        summary = f"{len(paths):,} files in {folder}: {count_suffixes(paths)}"
        items += [summary] if len(paths) > _MOST_LISTED else paths
    report("Files that look like data, and were not read", items)


def _tiers_name_speakers(segments: Sequence[Segment], has_others: bool) -> bool:
    """Return whether the tiers' names differ, or a rare one is the only sign of a speaker."""
    named = [segment for segment in segments if segment.tier and not segment.speaker]
    is_rare = len({segment.audio for segment in named}) <= _MOST_WITH_ONE_NAME
    return len({segment.tier for segment in named}) > 1 or (is_rare and not has_others)


def _recording_ids(audio: Collection[Path], base: Path) -> dict[Path, str]:
    """Return the files' stems or, if any two are equal, paths from ``base`` such as ``anna/01``."""
    stems = {path: plain_name(path.name) for path in audio}
    if len(set(stems.values())) == len(stems):
        return stems
    log.info("%s: file names repeat, so ids include the subfolder, as in anna/01.", base)
    return {
        path: unicodedata.normalize("NFC", "/".join([*_subfolders(path, base), stem]))
        for path, stem in stems.items()
    }


def _folder_speakers(
    audio: Collection[Path], base: Path, splits: Collection[str]
) -> dict[Path, str | None]:
    """Return the first subfolder of each file, inside any folders that surround all the files."""
    subfolders = {path: _subfolders(path, base) for path in audio}
    names = {
        folders: [n for n in telling_names(folders) if n not in splits and n.lower() not in SPLITS]
        for folders in set(subfolders.values())
    }
    depth = _speaker_depth([names[folders] for folders in subfolders.values()])
    return {path: next(iter(names[folders][depth:]), None) for path, folders in subfolders.items()}


def _speaker_depth(chains: list[list[str]]) -> int:
    """Return the first level at which the files' folders differ, if most files lie that deep."""
    for depth in range(max(map(len, chains), default=0)):
        names = [chain[depth] for chain in chains if len(chain) > depth]
        if len(set(names)) > 1:
            return depth if 2 * len(names) > len(chains) else 0
    return 0


def _subfolders(path: Path, base: Path) -> tuple[str, ...]:
    """Return the folders between ``base`` and a file, or all those of a file outside it."""
    is_inside = path.parts[: len(base.parts)] == base.parts
    return path.parts[len(base.parts) if is_inside else 1 : -1]


def _nothing_to_read(folder: Path, files: Sequence[Path]) -> InputError:
    """Return the error for a folder that lacks audio or transcripts, which says what is there."""
    suffixes = f"The suffixes of its files: {count_suffixes(files)}"
    if not any(is_audio(path.name) for path in files):
        is_packed = any(suffix_of(path.name) in _PACKED_SUFFIXES for path in files)
        advice = ". Unpack them first" if is_packed else ""
        return input_error(folder, f"holds no audio files. {suffixes}{advice}")
    advice = "A transcript needs the name of its audio file, and a table a column of such names"
    if settings := _suffix_settings(files):
        advice = f"To read some as text, set {' or '.join(settings)}"
    return input_error(folder, f"no transcript was found for its audio. {suffixes}. {advice}")


def _suffix_settings(files: Sequence[Path]) -> list[str]:
    """Return a setting and a sample for each ending of the texts named after recordings."""
    stems = {plain_name(path.name) for path in files if is_audio(path.name)}
    examples: dict[str, Path] = {}
    for path in files:
        dots = (index for index, character in enumerate(path.name) if character == ".")
        endings = [path.name[dot:] for dot in dots if plain_name(path.name[:dot]) in stems]
        if endings and not is_audio(path.name):
            examples.setdefault(endings[0], path)
    settings = []
    for ending, path in list(examples.items())[:_MOST_ENDINGS]:
        with suppress(OSError), path.open(encoding="utf-8-sig", errors="replace") as file:
            start = " ".join(file.read(40).split())
            if start.isprintable() and not structure_in(start):
                settings.append(f"corpus.transcript_suffix={ending} {sample_of([start])}")
    return settings
