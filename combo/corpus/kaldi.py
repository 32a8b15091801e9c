"""Reading and writing Kaldi data directories.

A directory that is read needs ``wav.scp`` and ``text``, and may have ``segments`` and ``utt2spk``
or ``spk2utt``. Its lines need not be sorted. A corpus in any format can be written as such
directories with a ``lexicon.txt``, which combo reads back as the same corpus.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os.path import isfile  # which, unlike Path's, never raises
from pathlib import Path, PureWindowsPath

import soundfile
from lhotse import AudioSource, MonoCut

from combo.audio.samples import plain_source, read_audio, speaker_of
from combo.common.errors import Faults, InputError, input_error, report
from combo.common.files import atomic_file, file_stems
from combo.common.text import KeyedLine, read_kaldi_table
from combo.config.corpus import CorpusConfig
from combo.corpus.file_names import plain_name
from combo.corpus.utterances import ListedUtterance, locate_audio, pipe_source
from combo.language.lexicon import Lexicon
from combo.language.lexicon_table import NUMBER

_ARCHIVE_OFFSET = re.compile(r"\.ark:\d+$")

# These match what a field, or the rest of a line, could not be read back with.
_BREAKS_A_FIELD = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff\ufeff]+")
_BREAKS_A_LINE = re.compile(r"[\x00-\x08\n-\x1f\x7f-\x9f\ud800-\udfff\ufeff]|[\s|]$")


def read_data_directory(
    folder: Path, config: CorpusConfig, faults: Faults, audio: Sequence[Path] = ()
) -> list[ListedUtterance]:
    """Return the utterances that a data directory lists, and add its faulty lines to ``faults``.

    Args:
        audio: Files that stand in for ``wav.scp``. Each one's name is then its id.
    """
    tables = {"wav.scp": _by_name(audio, faults)} if audio else {}
    with Faults() as unreadable:
        for name in ("wav.scp", "segments", "text", "utt2spk", "spk2utt"):
            is_redundant = name in tables or (name == "spk2utt" and tables.get("utt2spk"))
            is_required = name in ("wav.scp", "text")
            if not is_redundant and (is_required or (folder / name).exists()):
                with unreadable.collecting():
                    tables[name] = read_kaldi_table(folder / name, config.encoding, faults)
    utterances: dict[str, ListedUtterance] = {}
    for key, row in _with_local_paths(tables["wav.scp"], folder).items():
        with faults.collecting():
            utterances[key] = ListedUtterance(key, row.place, _source(row, folder, config))
    if "segments" in tables:
        utterances = _segments(tables["segments"], tables["wav.scp"], utterances, faults)
    faulty = tables.get("segments", tables["wav.scp"]).keys() - utterances.keys()
    for key, row in tables["text"].items():
        if key not in faulty:
            utterance = utterances.get(key, ListedUtterance(key, row.place, audio=None))
            utterances[key] = replace(utterance, text=row.value)
    speakers = tables.get("utt2spk") or _invert(tables.get("spk2utt", {}))
    strays = [key for key in speakers if key not in utterances and key not in faulty]
    report(f"{folder}: ids that have a speaker but no audio or transcript", strays)
    return [
        replace(utterance, speaker=speakers[key].value) if key in speakers else utterance
        for key, utterance in utterances.items()
    ]


def write_corpus(
    folder: Path, splits: Mapping[str, Sequence[MonoCut]], lexicon: Lexicon, home: Path
) -> None:
    """Write a data directory for each split, and ``lexicon.txt``.

    Args:
        folder: Where the files are written.
        home: Where they will be moved to, which is what the paths in them name.
    """
    for name, cuts in splits.items():
        write_split(folder / name, cuts, home / name)
    _write_lines(folder / "lexicon.txt", _lexicon_lines(lexicon))
    older = sorted(path.parent for path in home.glob("*/wav.scp") if path.parent.name not in splits)
    report("Splits that were in that folder before, and are not part of this corpus", older)


def write_split(folder: Path, cuts: Sequence[MonoCut], home: Path) -> None:
    """Write a Kaldi data directory in ``folder``, which is to move to ``home``."""
    ids, speakers = _Fields(cut.id for cut in cuts), _Fields(map(speaker_of, cuts))
    rows = sorted(((ids[cut.id], cut) for cut in cuts), key=lambda row: row[0])
    recordings = _Recordings(folder / "audio", cuts, home.absolute() / "audio")
    _write_lines(folder / "segments", (f"{key} {recordings.segment(cut)}" for key, cut in rows))
    _write_lines(folder / "wav.scp", sorted(recordings.lines))
    _write_lines(folder / "text", (f"{key} {cut.supervisions[0].text}" for key, cut in rows))

    def speaker(key: str, cut: MonoCut) -> str:
        return key if speaker_of(cut) == cut.id else speakers[speaker_of(cut)]

    _write_lines(folder / "utt2spk", (f"{key} {speaker(key, cut)}" for key, cut in rows))
    renamed = [f"{old} → {new}" for old, new in (speakers.changed | ids.changed).items()]
    report(f"{home}: names that are written differently, as a field holds no space", renamed)


def _by_name(audio: Sequence[Path], faults: Faults) -> dict[str, KeyedLine]:
    """Return the rows of a ``wav.scp`` for these files, whose names are their ids."""
    rows: dict[str, KeyedLine] = {}
    for path in audio:
        row = rows.setdefault(plain_name(path.name), KeyedLine(str(path.absolute()), str(path)))
        if row.place != str(path):
            faults.add(path, f"has the name of {row.place}. Rename one, or write a wav.scp")
    return rows


def _with_local_paths(rows: dict[str, KeyedLine], folder: Path) -> dict[str, KeyedLine]:
    """Replace each path from another computer whose end leads to a file in this corpus."""
    moved = {}
    for key, row in rows.items():
        written = PureWindowsPath(row.value)  # which takes either kind of slash
        if written.root and not row.value.endswith("|") and not isfile(row.value):  # noqa: PTH113
            ends = [Path(*written.parts[first:]) for first in range(1, len(written.parts))]
            candidates = [base / end for end in ends[:-1] for base in (folder.parent, folder)]
            if local := next(filter(isfile, [*candidates, folder / written.name]), None):
                moved[key] = KeyedLine(str(local.absolute()), row.place)
    examples = [f"{rows[key].value} is {row.value}" for key, row in moved.items()]
    report(f"{folder}: paths that lead nowhere, and whose files were found here", examples)
    return rows | moved


def _source(row: KeyedLine, folder: Path, config: CorpusConfig) -> AudioSource:
    if row.value.endswith("|"):
        return pipe_source(row.value[:-1].strip(), row.place, config)
    if not row.value:
        raise input_error(row.place, "expected `<id> <audio file>`")
    if _ARCHIVE_OFFSET.search(row.value):
        raise input_error(
            row.place, "audio inside a Kaldi archive cannot be read. Use a wav-copy pipe"
        )
    return locate_audio(row.value, folder)


def _segments(
    rows: dict[str, KeyedLine],
    listed: dict[str, KeyedLine],
    usable: dict[str, ListedUtterance],
    faults: Faults,
) -> dict[str, ListedUtterance]:
    """Return an utterance for each row of ``segments``, but for those of faulty recordings.

    ``listed`` are the recordings of ``wav.scp``, and ``usable`` those without a fault.
    """
    utterances = {}
    for key, row in rows.items():
        try:
            recording_id, start, end, channel = _parse_segment(row.value)
        except ValueError:
            faults.add(
                row.place,
                "expected `<utterance> <recording> <start> <end> [channel]`, in seconds and with "
                f"the end after the start or -1, not `{key} {row.value[:80]}`",
            )
            continue
        if recording_id in usable or recording_id not in listed:
            source = usable[recording_id].audio if recording_id in usable else None
            whole = ListedUtterance(key, row.place, source, recording_id=recording_id)
            utterances[key] = replace(whole, start=start, end=end, channel=channel)
    used = {row.value.split()[0] for row in rows.values() if row.value}
    unused = [f"{key} ({recording.place})" for key, recording in usable.items() if key not in used]
    report("Recordings that no segment uses", unused)
    return utterances


def _parse_segment(value: str) -> tuple[str, float, float | None, int | None]:
    """Return the recording, start, end and channel. An end of -1, the recording's, is None."""
    recording_id, first, last, *rest = value.split()
    start, end = float(first), float(last)
    are_times = 0 <= start < math.inf and (start <= end or end == -1)
    if len(rest) > 1 or not are_times:
        raise ValueError
    channel = int(rest[0]) if rest else None
    return recording_id, start, None if end == -1 else end, channel


def _invert(spk2utt: dict[str, KeyedLine]) -> dict[str, KeyedLine]:
    return {
        key: KeyedLine(speaker, row.place)
        for speaker, row in spk2utt.items()
        for key in row.value.split()
    }


class _Fields:
    """Names as fields of a line: without white space, and as different as they were."""

    def __init__(self, names: Iterable[str]) -> None:
        distinct = dict.fromkeys(names)
        self._taken = dict.fromkeys(distinct, 1)
        self.changed = {
            name: self.another(name) for name in distinct if _BREAKS_A_FIELD.search(name)
        }

    def __getitem__(self, name: str) -> str:
        return self.changed.get(name, name)

    def another(self, name: str) -> str:
        """Return a field like ``name`` that nothing else has, and reserve it."""
        field = stem = _BREAKS_A_FIELD.sub("_", name)
        while field in self._taken:
            self._taken[stem] += 1
            field = f"{stem}-{self._taken[stem]}"
        self._taken[field] = 1
        return field


class _Recordings:
    """The lines of ``wav.scp``. Audio that no line can name is written to ``folder``."""

    def __init__(self, folder: Path, cuts: Sequence[MonoCut], home: Path) -> None:
        self._home = home
        self.lines: list[str] = []
        self._fields = _Fields([])
        self._ids: dict[tuple[str, str], str] = {}
        unnamed = [cut.id for cut in cuts if not _named_source(cut)]
        stems = zip(
            unnamed, file_stems(_BREAKS_A_FIELD.sub("_", name) for name in unnamed), strict=True
        )
        self._copies = {name: folder / f"{stem}.wav" for name, stem in stems}

    def segment(self, cut: MonoCut) -> str:
        """Return ``<recording> <start> <end> [channel]``, and add the recording if it is new."""
        source = _named_source(cut)
        if source is None:
            seconds = _write_audio(self._copies[cut.id], cut)
            path = self._home / self._copies[cut.id].name
            return f"{self._id(cut.id, str(path))} 0 {_seconds(seconds)}"
        audio = f"{source.source} |" if source.type == "command" else str(source.source)
        channel = f" {source.channels.index(cut.channel)}" if len(source.channels) > 1 else ""
        times = f"{_seconds(cut.start)} {_seconds(cut.start + cut.duration)}"
        return f"{self._id(cut.recording_id, audio)} {times}{channel}"

    def _id(self, name: str, audio: str) -> str:
        if (name, audio) not in self._ids:
            self._ids[name, audio] = self._fields.another(name)
            self.lines.append(f"{self._ids[name, audio]} {audio}")
        return self._ids[name, audio]


def _named_source(cut: MonoCut) -> AudioSource | None:
    """Return the file or command that gives a cut's samples, if one does and fits on a line."""
    source = plain_source(cut)
    if source is None or source.type == "memory" or _BREAKS_A_LINE.search(str(source.source)):
        return None
    return source


def _write_audio(path: Path, cut: MonoCut) -> float:
    """Write a cut's samples, and return their duration in seconds."""
    try:
        samples = read_audio(cut, cut.sampling_rate)
    except InputError:  # it is listed among the corpus's faults
        return cut.duration
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        soundfile.write(file, samples, cut.sampling_rate, "FLOAT", format="WAV")
    return len(samples) / cut.sampling_rate


def _seconds(time: float) -> str:
    """Format a time exactly to the sample, at any rate."""
    return f"{time:.9f}".rstrip("0").rstrip(".")


def _lexicon_lines(lexicon: Lexicon) -> Iterator[str]:
    """Yield the entries, with probabilities if there are any or a phone would pass for one."""
    entries = [(word, variant) for word, variants in lexicon.items() for variant in variants]
    has_column = any(
        probability != 1 or NUMBER.fullmatch(phones[0]) for _, (phones, probability) in entries
    )
    for word, (phones, probability) in entries:
        column = [str(probability)] if has_column else []
        yield "\t".join([word, *column, " ".join(phones)])


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line.rstrip()}\n" for line in lines)
