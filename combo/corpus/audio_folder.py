"""Folders of audio files, with transcripts beside them or in tables."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from lhotse import Recording

from combo import formats
from combo.audio.ffmpeg import PLAIN_AUDIO_SUFFIXES
from combo.audio.sources import file_source
from combo.common.errors import Faults, InputError, input_error, report
from combo.config.corpus import CorpusConfig
from combo.corpus.documents import Reading, read_documents
from combo.corpus.file_names import (
    audio_rank,
    count_suffixes,
    is_audio,
    is_notice,
    plain_name,
    suffix_of,
    telling_names,
    walk,
    words_in,
)
from combo.corpus.recordings import Recordings, Segment, sample_of
from combo.corpus.utterances import ListedUtterance
from combo.formats.plain_text import structure_in

log = logging.getLogger(__name__)

# --- The names that people and recipes give to train, dev and test.

SPLITS = ("train", "dev", "test")
EVAL = "eval"  # test or, in a corpus that has a test split and no dev split, dev

_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("dev", "devel", "development", "val", "valid", "validation"), "dev"),
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("eval", "evaluation"), EVAL),
}
_KINDS = frozenset({"cuts", "recordings", "supervisions", "manifest", "metadata", "list", "set"})
_SHARD_AND_SUFFIX = re.compile(r"(\.\d+)?\.\w+(\.gz)?$")


def split_named(name: str) -> str | None:
    """The split in a name such as ``Train``, ``test_clean`` or ``an4_cuts_dev``.

    The last one counts, since Kaldi's ``train_dev`` is a dev split.
    """
    words = (word.removesuffix("set").removesuffix("data") for word in reversed(words_in(name)))
    return next((_SPLITS[word] for word in words if word in _SPLITS), None)


def is_split_name(name: str) -> bool:
    """Whether a name is that of a split and no more, unlike ``dev_more``."""
    words = [word for word in words_in(name) if word not in _KINDS]
    return len(words) == 1 and words[0] in _SPLITS


def part_name(file_name: str) -> str:
    """What a listing covers: ``dev clean`` for ``librispeech_cuts_dev-clean.jsonl.gz``."""
    words = [word for word in words_in(_SHARD_AND_SUFFIX.sub("", file_name)) if word not in _KINDS]
    first = max((index for index, word in enumerate(words) if split_named(word)), default=0)
    return " ".join(words[first:])


# --- The ids and speakers that utterances get from their files, in training and transcription.

_MOST_WITH_ONE_NAME = 3  # recordings. A tier's name that more share is that of their language


def name_passages(
    passages: Sequence[Segment], base: Path, split_folders: Collection[Path] = ()
) -> list[ListedUtterance]:
    """Utterances whose ids and speakers, where no file gives them, follow from their paths."""
    by_audio: dict[Path, list[Segment]] = defaultdict(list)
    missing: dict[str, ListedUtterance] = {}
    for each in passages:
        if each.audio:
            by_audio[each.audio].append(each)
        else:
            name = each.name or each.place
            missing.setdefault(name, ListedUtterance(name, each.place, None, each.text))
    ids = _recording_ids(by_audio, base)
    speakers = _folder_speakers(by_audio, base, {each.name for each in split_folders} - {base.name})
    if len(set(speakers.values())) == 1 and all(each.is_row for each in passages):
        # The one folder of a table's audio names a speaker only if the files are named after it.
        speakers = {path: name for path, name in speakers.items() if name and name in path.name}
    by_tier = _tiers_name_speakers(passages, has_others=any(speakers.values()))
    utterances = []
    for audio, own in by_audio.items():
        source, recording = file_source(audio), ids[audio]
        for key, each in _numbered(own, recording):
            named = each.speaker or (each.tier if by_tier else None)
            speaker = named or speakers.get(audio)
            is_folder = bool(speaker) and not named
            place = each.place if each.is_timed or each.is_row else str(audio)
            span = each.start, each.end
            about = (each.text, speaker, recording, *span)
            utterances.append(
                ListedUtterance(key, place, source, *about, speaker_is_folder=is_folder)
            )
    return [*utterances, *missing.values()]


def _numbered(passages: list[Segment], recording: str) -> Iterator[tuple[str, Segment]]:
    """Each passage after its id. Timed ones are numbered in order, as in ``talk-001``."""
    width = max(3, len(str(len(passages))))
    for number, each in enumerate(sorted(passages, key=lambda each: each.start), start=1):
        yield each.name or (f"{recording}-{number:0{width}}" if each.is_timed else recording), each


def _tiers_name_speakers(passages: Sequence[Segment], has_others: bool) -> bool:
    """They do if their names differ. One name does only if it is in a few recordings."""
    named = [each for each in passages if each.tier and not each.speaker]
    is_rare = len({each.audio for each in named}) <= _MOST_WITH_ONE_NAME
    return len({each.tier for each in named}) > 1 or (is_rare and not has_others)


def _recording_ids(audio: Collection[Path], base: Path) -> dict[Path, str]:
    """Stems or, if any two are equal, paths from ``base`` such as ``anna/01``."""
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
    """The first subfolder of each file, looking inside any folder that surrounds all the rest."""
    below = {path: _subfolders(path, base) for path in audio}
    names = {
        folders: [n for n in telling_names(folders) if n not in splits and n.lower() not in SPLITS]
        for folders in set(below.values())
    }
    depth = _speaker_depth([names[folders] for folders in below.values()])
    return {path: next(iter(names[folders][depth:]), None) for path, folders in below.items()}


def _speaker_depth(chains: list[list[str]]) -> int:
    """The first level at which the folders differ, if most files lie that deep."""
    for depth in range(max(map(len, chains), default=0)):
        names = [chain[depth] for chain in chains if len(chain) > depth]
        if len(set(names)) > 1:
            return depth if 2 * len(names) > len(chains) else 0
    return 0


def _subfolders(path: Path, base: Path) -> tuple[str, ...]:
    """The folders between ``base`` and a file. Of a file that lies elsewhere, all of its own."""
    is_inside = path.parts[: len(base.parts)] == base.parts
    return path.parts[len(base.parts) if is_inside else 1 : -1]


# --- Lists the files that look like data and were not read.

_DATA_SUFFIXES = formats.SUFFIXES | {
    *(".trs", ".exb", ".flextext", ".xml", ".ttml", ".ctm", ".mlf", ".wrd", ".par"),
    *(".doc", ".docx", ".odt", ".rtf", ".parquet", ".arrow", ".zip", ".tar", ".tgz", ".7z", ".rar"),
    *(".scp", ".dict", ".dic", ".lex", ".arpa", ".lm", ".raw", ".pcm"),
}
_MOST_LISTED = 50  # files of one folder. More are given as a count


def report_unread(files: Iterable[Path], root: Path) -> None:
    """Report those of ``files`` that may hold speech, transcripts, a lexicon or an LM."""
    groups: dict[Path, list[Path]] = defaultdict(list)
    for path in filter(_looks_like_data, files):
        groups[root.joinpath(*path.parts[len(root.parts) : -1][:1])].append(path)
    items: list[object] = []
    for folder, paths in groups.items():
        if len(paths) > _MOST_LISTED:
            items.append(f"{len(paths):,} files in {folder}: {count_suffixes(paths)}")
        else:
            items += paths
    report("Files that look like data, and were not read", items)


def audio_of(utterances: Iterable[ListedUtterance], audio: Sequence[Path]) -> set[Path]:
    """Those of the files in ``audio`` that the utterances are read from, or that commands name."""
    paths: set[str] = set()
    names: set[str] = set()
    for utterance in utterances:
        own = utterance.audio
        for source in own.sources if isinstance(own, Recording) else filter(None, [own]):
            if source.type == "file":
                paths.add(source.source)
            elif source.type == "command":
                names.update(Path(word.strip("\"'")).name for word in source.source.split())
    found = {each for each in audio if str(each.absolute()) in paths or each.name in names}
    if others := [each for each in audio if each not in found]:  # which may be links
        real = set(map(os.path.realpath, paths))
        found.update(each for each in others if os.path.realpath(each) in real)
    return found


def _looks_like_data(path: Path) -> bool:
    is_data = is_audio(path.name) or suffix_of(path.name) in _DATA_SUFFIXES
    return is_data and (not is_notice(path.name) or path.name.lower().startswith("lexicon"))


# --- Folders of audio files, with transcripts beside them or in tables.

_PACKED = frozenset({".zip", ".tar", ".tgz", ".bz2", ".xz", ".7z", ".rar", ".parquet", ".arrow"})
_MOST_ENDINGS, _SAMPLE_LENGTH = 8, 40
_SAME_RECORDING = "Not read, since another file has the same recording"


def find_audio(path: Path, faults: Faults) -> list[ListedUtterance]:
    """One utterance, without text, for each audio file below a folder.

    Two audio files that would have one id are left out, and added to ``faults``.
    """
    if not path.exists():
        raise input_error(path, "cannot be read (No such file or directory)")
    files = walk(path)
    audio = [each for each in files if is_audio(each.name)]
    if not audio:
        raise _nothing_to_read(path, files)
    audio = _without_copies(audio, faults)
    return name_passages([Segment(each, str(each), None) for each in audio], path)


def read_audio_folder(folder: Path, encoding: str | None, faults: Faults) -> list[ListedUtterance]:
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
            bare.append(Segment(path, str(path), None))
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
        return input_error(
            folder, f"holds no audio files. {seen}" + ". Unpack them first" * is_packed
        )
    advice = "A transcript needs the name of its audio file, and a table a column of such names"
    if samples := _texts_beside_audio(files):
        choices = (f"corpus.transcript_suffix={end} {sample}" for end, sample in samples.items())
        advice = f"To read some as text, set {' or '.join(choices)}"
    return input_error(folder, f"no transcript was found for its audio. {seen}. {advice}")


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
