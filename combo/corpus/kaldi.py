"""Kaldi data directories: ``wav.scp`` and ``text``, with optional ``segments`` and ``utt2spk``."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from os.path import isfile  # which, unlike Path's, never raises
from pathlib import Path, PureWindowsPath

from lhotse import AudioSource

from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.file_names import plain_name
from combo.corpus.text import Row, read_table
from combo.corpus.utterances import Utterance, locate_audio, pipe_source

_ARCHIVE_OFFSET = re.compile(r"\.ark:\d+$")


def read_data_directory(
    folder: Path, config: CorpusConfig, faults: Faults, audio: Sequence[Path] = ()
) -> list[Utterance]:
    """The utterances of a data directory, whose files may be in any order.

    ``audio`` stands in for ``wav.scp``: each file's name is then its id.
    """
    tables = {"wav.scp": _by_name(audio, faults)} if audio else {}
    with Faults() as unreadable:
        for name in ("wav.scp", "segments", "text", "utt2spk", "spk2utt"):
            is_spare = name in tables or (name == "spk2utt" and tables.get("utt2spk"))
            if not is_spare and (name in ("wav.scp", "text") or (folder / name).exists()):
                with unreadable.collecting():
                    tables[name] = read_table(folder / name, config.encoding, faults)
    utterances: dict[str, Utterance] = {}
    for key, row in _with_local_paths(tables["wav.scp"], folder).items():
        with faults.collecting():
            utterances[key] = Utterance(key, row.place, _source(row, folder, config))
    if "segments" in tables:
        utterances = _segments(tables["segments"], tables["wav.scp"], utterances, faults)
    faulty = tables.get("segments", tables["wav.scp"]).keys() - utterances.keys()
    for key, row in tables["text"].items():
        if key not in faulty:
            utterance = utterances.get(key, Utterance(key, row.place, audio=None))
            utterances[key] = replace(utterance, text=row.value)
    speakers = tables.get("utt2spk") or _invert(tables.get("spk2utt", {}))
    strays = [key for key in speakers if key not in utterances and key not in faulty]
    report(f"{folder}: ids that have a speaker but no audio or transcript", strays)
    return [
        replace(utterance, speaker=speakers[key].value) if key in speakers else utterance
        for key, utterance in utterances.items()
    ]


def _by_name(audio: Sequence[Path], faults: Faults) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for path in audio:
        row = rows.setdefault(plain_name(path.name), Row(str(path.absolute()), str(path)))
        if row.place != str(path):
            faults.add(path, f"has the name of {row.place}. Rename one, or write a wav.scp")
    return rows


def _with_local_paths(rows: dict[str, Row], folder: Path) -> dict[str, Row]:
    """A path from another computer is replaced, if its end leads to a file in this corpus."""
    moved = {}
    for key, row in rows.items():
        written = PureWindowsPath(row.value)  # which takes either kind of slash
        if written.root and not row.value.endswith("|") and not isfile(row.value):  # noqa: PTH113
            ends = [Path(*written.parts[first:]) for first in range(1, len(written.parts))]
            places = [base / end for end in ends[:-1] for base in (folder.parent, folder)]
            if found := next(filter(isfile, [*places, folder / written.name]), None):
                moved[key] = Row(str(found.absolute()), row.place)
    found_here = [f"{rows[key].value} is {row.value}" for key, row in moved.items()]
    report(f"{folder}: paths that lead nowhere, and whose files were found here", found_here)
    return rows | moved


def _source(row: Row, folder: Path, config: CorpusConfig) -> AudioSource:
    if row.value.endswith("|"):
        return pipe_source(row.value[:-1].strip(), row.place, config)
    if not row.value:
        raise refusal(row.place, "expected `<id> <audio file>`")
    if _ARCHIVE_OFFSET.search(row.value):
        raise refusal(row.place, "audio inside a Kaldi archive cannot be read. Use a wav-copy pipe")
    return locate_audio(row.value, folder)


def _segments(
    rows: dict[str, Row], listed: dict[str, Row], usable: dict[str, Utterance], faults: Faults
) -> dict[str, Utterance]:
    """``listed`` are the recordings of ``wav.scp``, and ``usable`` those without a fault."""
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
            whole = Utterance(key, row.place, source, recording_id=recording_id)
            utterances[key] = replace(whole, start=start, end=end, channel=channel)
    used = {row.value.split()[0] for row in rows.values() if row.value}
    unused = [f"{key} ({each.place})" for key, each in usable.items() if key not in used]
    report("Recordings that no segment uses", unused)
    return utterances


def _parse_segment(value: str) -> tuple[str, float, float | None, int | None]:
    recording_id, first, last, *rest = value.split()
    start, end = float(first), float(last)
    if len(rest) > 1 or not (0 <= start < math.inf and (start <= end or end == -1)):
        raise ValueError
    return recording_id, start, None if end == -1 else end, int(rest[0]) if rest else None


def _invert(spk2utt: dict[str, Row]) -> dict[str, Row]:
    return {
        key: Row(speaker, row.place)
        for speaker, row in spk2utt.items()
        for key in row.value.split()
    }
