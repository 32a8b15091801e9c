"""Turns the rows of a table whose columns are known into segments, or into transcripts.

A table that lists clips gives a segment for each row. A table with times that is about one
recording, or that has a column of tiers, gives transcripts, whose tiers are then chosen as those
of an ELAN file are.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from combo.common.errors import Faults, InputError, input_error
from combo.corpus.columns import TIME_ROLES, Column, Columns
from combo.corpus.file_names import plain_name
from combo.corpus.recordings import Recordings, Segment, header_of, in_seconds, time_unit
from combo.formats.base import Annotation, MediaLink, Tier, Transcript, parse_time

log = logging.getLogger(__name__)

_TO_THE_END = "-1"  # as an end, in Kaldi's segments
_WHOLE_NUMBER = re.compile(r"\d+(\.0+)?|\d\.\d+[eE]\+\d+")  # also as pandas and Excel write one
_CLIP_TOLERANCE = 0.15  # seconds by which a clip may differ from the span that it was cut from

_Span = tuple[float, float | None]  # An end of None is that of the recording.


def read_segments(
    columns: Columns, recordings: Recordings, faults: Faults, own_audio: Path | None = None
) -> list[Segment]:
    """Return a segment for each row. ``own_audio`` is that of a table with no audio column."""
    ids = set(columns.values("id"))
    has_ids = len(ids) == len(columns.rows) and not all(map(str.isdecimal, ids))
    segments, name, audio, speaker = [], "", own_audio, None
    for line, row, span in _records(columns, columns.roles, faults):
        place = f"{columns.table.name}:{line}"
        is_timed = bool(row.get("start") or row.get("end"))
        previous, speaker = (name, speaker), row.get("speaker") or None
        name = row.get("audio") or (name if is_timed else "")  # A merged cell is empty below.
        if not own_audio and (name, speaker) != previous:
            try:
                audio = recordings.find(name, columns.table.path.parent, speaker) if name else None
            except InputError as error:
                faults.add(place, " ".join(error.faults[0]))
                name, audio = "", None
                continue
        key = row["id"] if has_ids else None
        if audio is None:
            key = key or plain_name(name.replace("\\", "/")) or f"row {line}"
        text, split = row.get("text"), row.get("split")
        if audio or text:  # A row of totals has neither.
            segment = Segment(audio, place, text, key, speaker, *span, is_timed, split, is_row=True)
            segments.append(segment)
    timed = [segment for segment in segments if segment.audio and segment.end]
    if timed and _are_cut_already(timed):
        log.info("%s: the times are not used, since the clips are cut already.", columns.table.name)
        return [segment._replace(start=0.0, end=None, is_timed=False) for segment in segments]
    return _counts_to_seconds(segments, timed) if timed and not _has_unit(columns) else segments


def read_transcripts(columns: Columns, faults: Faults) -> list[Transcript]:
    """Return a transcript for each recording. A column names the tiers, or each text is one."""
    roles = columns.roles | {f"text {text.index}": text for text in columns.texts}
    by_audio: dict[str, dict[tuple[str, str], list[Annotation]]] = defaultdict(dict)
    for line, row, span in _records(columns, roles, faults):
        speaker = row.get("speaker", "")
        for text in columns.texts:
            tier = row.get("tier", text.name if len(columns.texts) > 1 else "")
            key = (tier, speaker if "tier" in row else "")
            annotation = Annotation(*span, row[f"text {text.index}"], line, speaker or None)
            by_audio[row.get("audio", "")].setdefault(key, []).append(annotation)
    return [
        Transcript(
            columns.table.path,
            [Tier(name, annotations, who or None) for (name, who), annotations in tiers.items()],
            [MediaLink([audio.removesuffix(".eaf")])] if audio else [],
            in_seconds=_has_unit(columns),
        )
        for audio, tiers in by_audio.items()
    ]


def _records(
    columns: Columns, roles: dict[str, Column], faults: Faults
) -> Iterator[tuple[int, dict[str, str], _Span]]:
    """Yield each row's line, its cells by role, and its span. A bad row goes to ``faults``."""
    table, width = columns.table, len(columns.all)
    faults.found += table.faults
    for line, cells in columns.rows:
        if cells == columns.header:  # as where files were concatenated
            continue
        try:
            if table.delimiter and any(cells[width:]):
                if roles.get("text") is not columns.all[-1]:
                    cause = f"has {len(cells)} cells, not {width}. Put quotes around text with a"
                    raise input_error(f"{table.name}:{line}", f"{cause} {table.delimiter!r}")
                cells = [*cells[: width - 1], f"{table.delimiter} ".join(cells[width - 1 :])]
            row = {
                role: cells[c.index] if c.index < len(cells) else "" for role, c in roles.items()
            }
            yield line, row, _span(row, roles, f"{table.name}:{line}")
        except InputError as error:
            faults.found += error.faults


def _span(row: dict[str, str], roles: dict[str, Column], place: str) -> _Span:
    times = {}
    for role in TIME_ROLES:
        if (cell := row.get(role, "")) not in ("", _TO_THE_END):
            if (time := parse_time(cell)) is None:
                cause = f"the {role}, {cell[:40]}, is not a time such as 61.5 or 1:01.5"
                raise input_error(place, cause)
            times[role] = time if ":" in cell else time * (roles[role].unit or 1.0)
    if "end" in times and "start" in row and "start" not in times:
        raise input_error(place, "has an end but no start")
    start, end = times.get("start", 0.0), times.get("end")
    if "duration" in times and "start" in times:
        end = start + times["duration"]
    if end is not None and end < start:
        raise input_error(place, f"ends at {end:g}, before its start at {start:g}")
    shares_audio = "audio" not in row or roles["audio"].has_repeats
    if end is None and "start" in times and shares_audio and _TO_THE_END not in row.values():
        raise input_error(place, "has a start but no end or duration")
    return round(start, 7), end and round(end, 7)


def _has_unit(columns: Columns) -> bool:
    """Return whether the spans are in seconds, and not in counts of something that is not named."""
    times = [columns.roles[role] for role in TIME_ROLES if role in columns.roles]
    return any(column.unit or not column.mostly(_WHOLE_NUMBER.fullmatch, 0.999) for column in times)


def _counts_to_seconds(segments: list[Segment], timed: list[Segment]) -> list[Segment]:
    """Convert times that are counts. The recording with the latest time shows the unit of all."""
    audio = max(timed, key=lambda segment: segment.end or 0).audio
    unit = time_unit([segment for segment in timed if segment.audio == audio], audio)
    return [in_seconds(segment, unit) for segment in segments]


def _are_cut_already(timed: list[Segment]) -> bool:
    """Return whether each row has its own clip, and times that say where that was cut from."""
    last = max(timed, key=lambda segment: segment.start)
    has_own_clips = len({segment.audio for segment in timed}) == len(timed)
    if not (has_own_clips and last.end and (header := header_of(last.audio))):
        return False
    seconds = header.frames / header.rate
    has_length_of_span = abs(last.end - last.start - seconds) < _CLIP_TOLERANCE
    return has_length_of_span and last.end > seconds + _CLIP_TOLERANCE
