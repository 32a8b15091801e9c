"""Folders of audio files, with transcripts beside them or in tables."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Faults, InputError, refusal, report
from combo.corpus.files import audio_rank, count_suffixes, is_audio, plain_name, suffix_of, walk
from combo.corpus.media import PLAIN_AUDIO_SUFFIXES
from combo.corpus.naming import folder_speakers, recording_ids
from combo.corpus.pairing.passages import Passage
from combo.corpus.pairing.reading import Reading, read_documents
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.sources import file_source
from combo.corpus.unread import report_unread
from combo.corpus.utterances import Utterance
from combo.corpus.words import compose

_PACKED = frozenset({".zip", ".tar", ".tgz", ".bz2", ".xz", ".7z", ".rar", ".parquet", ".arrow"})
_MOST_WITH_ONE_NAME = 3  # recordings. A tier's name that more share is that of their language


def find_audio(path: Path) -> list[Utterance]:
    """One utterance, without text, for an audio file or for each one in a folder."""
    if not path.exists():
        raise refusal(path, "cannot be read (No such file or directory)")
    if not path.is_dir():
        return [Utterance(compose(path.stem), str(path), file_source(path))]
    files = walk(path)
    audio = _without_twins([each for each in files if is_audio(each.name)])
    if not audio:
        raise nothing_to_read(path, files)
    return name_passages([Passage(each, str(each), None) for each in audio], [path], path)


def read_audio_folder(folder: Path, encoding: str | None, faults: Faults) -> list[Utterance]:
    """The utterances of all the recordings and transcripts below a folder."""
    files, config = walk(folder), CorpusConfig(encoding=encoding)
    recordings = Recordings([each for each in files if is_audio(each.name)], folder)
    reading = read_documents(files, recordings, folder, config, faults)
    complete(reading, recordings.paths, recordings, files, folder, faults)
    report_unread([each for each in files if each not in reading.used], folder)
    return name_passages(reading.passages, [folder], folder)


def complete(
    reading: Reading,
    audio: Sequence[Path],
    recordings: Recordings,
    files: Sequence[Path],
    folder: Path,
    faults: Faults,
) -> None:
    """Add a passage with no text for each of ``audio`` that has none. Refuse a split with none."""
    heard = {each.audio for each in reading.passages if each.audio}
    if not reading.passages and not reading.settled and not reading.has_tiers:
        raise InputError(*reading.doubts) if reading.doubts else nothing_to_read(folder, files)
    rest = [each for each in audio if each not in heard and each not in reading.settled]
    silent, spare = [], list(reading.settled.intersection(audio) - heard) if heard else []
    for path in rest:
        versions = recordings.versions(path)
        is_spare = not heard.isdisjoint(versions) or path != min(versions, key=audio_rank)
        (spare if is_spare else silent).append(path)
    if silent and not reading.has_transcripts:
        faults.found += reading.doubts
    if not faults.found:
        report("Not read, since another file has the same recording", sorted(spare))
    reading.passages += [Passage(path, str(path), None) for path in silent]
    reading.used.update(audio, heard)


def nothing_to_read(folder: Path, files: Sequence[Path]) -> InputError:
    """The error for a folder that lacks audio or transcripts. It says what is there."""
    seen = f"The suffixes of its files: {count_suffixes(files)}"
    if not any(is_audio(each.name) for each in files):
        is_packed = any(suffix_of(each.name) in _PACKED for each in files)
        return refusal(folder, f"holds no audio files. {seen}" + ". Unpack them first" * is_packed)
    stems = {plain_name(each.name) for each in files if is_audio(each.name)}
    others = [each for each in files if not is_audio(each.name)]
    beside = Counter(each.suffix for each in others if plain_name(each.stem) in stems)
    advice = "A transcript needs the name of its audio file, and a table a column of such names"
    if beside:
        advice = f"To read them as text, set corpus.transcript_suffix={beside.most_common()[0][0]}"
    return refusal(folder, f"no transcript was found for its audio. {seen}. {advice}")


def name_passages(
    passages: Sequence[Passage], folders: Sequence[Path], base: Path
) -> list[Utterance]:
    """Give ids, which may be paths from ``base``, and speakers from inside each of ``folders``."""
    by_audio: dict[Path, list[Passage]] = defaultdict(list)
    missing: dict[str, Utterance] = {}
    for each in passages:
        if each.audio:
            by_audio[each.audio].append(each)
        else:
            name = each.name or each.place
            missing.setdefault(name, Utterance(name, each.place, None, each.text))
    ids, speakers = recording_ids(by_audio, base), folder_speakers(by_audio, folders)
    labels = {each.tier for each in passages if each.tier and not each.speaker}
    labelled = sum(any(each.tier for each in own) for own in by_audio.values())
    is_language = len(labels) == 1 and (labelled > _MOST_WITH_ONE_NAME or any(speakers.values()))
    if len(set(speakers.values())) == 1 and all(each.is_row for each in passages):
        # The one folder of a table's audio names a speaker only if the files are named after it.
        speakers = {path: name for path, name in speakers.items() if name and name in path.name}
    utterances = []
    for audio, own in by_audio.items():
        source, recording = file_source(audio), ids[audio]
        for key, each in _numbered(own, recording):
            speaker = each.speaker or (None if is_language else each.tier) or speakers.get(audio)
            place = each.place if each.is_timed or each.is_row else str(audio)
            span = each.start, each.end
            utterances.append(Utterance(key, place, source, each.text, speaker, recording, *span))
    return [*utterances, *missing.values()]


def _numbered(passages: list[Passage], recording: str) -> Iterator[tuple[str, Passage]]:
    """Each passage after its id. Timed ones are numbered in order, as in ``talk-001``."""
    width = max(3, len(str(len(passages))))
    for number, each in enumerate(sorted(passages, key=lambda each: each.start), start=1):
        yield each.name or (f"{recording}-{number:0{width}}" if each.is_timed else recording), each


def _without_twins(audio: list[Path]) -> list[Path]:
    """Of a video and the audio file of the same name, that file. Two audio files are refused."""
    chosen: dict[tuple[Path, str], Path] = {}
    spare = []
    with Faults() as faults:
        for path in sorted(audio, key=audio_rank):
            if (twin := chosen.setdefault((path.parent, plain_name(path.name)), path)) == path:
                continue
            if path.suffix.lower() in PLAIN_AUDIO_SUFFIXES:
                first, second = sorted([path, twin])
                faults.add(second, f"would have the same id as {first}. Rename or remove one")
            spare.append(path)
    report("Not read, since another file has the same recording", spare)
    kept = set(chosen.values())
    return [path for path in audio if path in kept]
