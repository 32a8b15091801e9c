"""Writes a corpus as it was read: a Kaldi data directory for each split, and a lexicon."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import soundfile
from lhotse import AudioSource, MonoCut

from combo.common.files import atomic_file, file_stems
from combo.corpus.audio import plain_source, read_audio, speaker_of
from combo.corpus.faults import InputError, report
from combo.corpus.lexicon import Lexicon
from combo.corpus.lexicons.columns import NUMBER

_BREAKS_A_FIELD = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff\ufeff]+")
_BREAKS_A_LINE = re.compile(r"[\x00-\x08\n-\x1f\x7f-\x9f\ud800-\udfff\ufeff]|[\s|]$")


def write_corpus(
    folder: Path, splits: Mapping[str, Sequence[MonoCut]], lexicon: Lexicon, home: Path
) -> None:
    """Write the files in ``folder``, from which they are to move to ``home``."""
    for name, cuts in splits.items():
        write_split(folder / name, cuts, home / name)
    _write_lines(folder / "lexicon.txt", _lexicon_lines(lexicon))
    older = sorted(p.parent for p in home.glob("*/wav.scp") if p.parent.name not in splits)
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


class _Fields:
    """Names as fields of a line: without white space, and as different as they were."""

    def __init__(self, names: Iterable[str]) -> None:
        distinct = dict.fromkeys(names)
        self._taken = dict.fromkeys(distinct, 1)
        self.changed = {n: self.another(n) for n in distinct if _BREAKS_A_FIELD.search(n)}

    def __getitem__(self, name: str) -> str:
        return self.changed.get(name, name)

    def another(self, name: str) -> str:
        """A field like ``name`` that nothing else has."""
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
        stems = zip(unnamed, file_stems(_BREAKS_A_FIELD.sub("_", n) for n in unnamed), strict=True)
        self._copies = {name: folder / f"{stem}.wav" for name, stem in stems}

    def segment(self, cut: MonoCut) -> str:
        """``<recording> <start> <end> [channel]``"""
        if (source := _named_source(cut)) is None:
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
    """The file or the command that gives the cut's samples, if one does and fits on a line."""
    source = plain_source(cut)
    if source is None or source.type == "memory" or _BREAKS_A_LINE.search(str(source.source)):
        return None
    return source


def _write_audio(path: Path, cut: MonoCut) -> float:
    """Gives the seconds that were written."""
    try:
        samples = read_audio(cut, cut.sampling_rate)
    except InputError:  # it is listed among the corpus's faults
        return cut.duration
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        soundfile.write(file, samples, cut.sampling_rate, "FLOAT", format="WAV")
    return len(samples) / cut.sampling_rate


def _seconds(time: float) -> str:
    """Exact to the sample at any rate."""
    return f"{time:.9f}".rstrip("0").rstrip(".")


def _lexicon_lines(lexicon: Lexicon) -> Iterator[str]:
    """A column of probabilities is written if there are any, or a phone would pass for one."""
    entries = [(word, each) for word, variants in lexicon.items() for each in variants]
    has_column = any(e.probability != 1 or NUMBER.fullmatch(e.phones[0]) for _, e in entries)
    for word, (phones, probability) in entries:
        yield "\t".join([word, *[str(probability)] * has_column, " ".join(phones)])


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line.rstrip()}\n" for line in lines)
