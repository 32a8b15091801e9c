"""Turns a table's rows into passages or, if it has tiers, into transcripts."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from combo.common.errors import Faults, InputError, input_error
from combo.corpus.columns import Columns, unit_of
from combo.corpus.file_names import plain_name
from combo.corpus.recordings import Recordings, Segment, header_of, time_unit
from combo.formats.base import Annotation, MediaLink, Tier, Transcript, parse_time

log = logging.getLogger(__name__)

# --- The times of a table's rows.

_ROLES = ("start", "end", "duration")
_TO_THE_END = "-1"
_CLIP_TOLERANCE = 0.15  # seconds


def span_of(row: dict[str, str], columns: Columns, place: str) -> tuple[float, float | None]:
    """The start and the end, which is ``None`` for that of the recording."""
    times = {}
    for role in _ROLES:
        if (cell := row.get(role, "")) not in ("", _TO_THE_END):
            if (time := parse_time(cell)) is None:
                raise input_error(
                    place, f"the {role}, {cell[:40]}, is not a time such as 61.5 or 1:01.5"
                )
            unit = None if ":" in cell else unit_of(columns.name(columns.roles[role]))
            times[role] = time * (unit or 1.0)
    if "end" in times and "start" in row and "start" not in times:
        raise input_error(place, "has an end but no start")
    start, end = times.get("start", 0.0), times.get("end")
    if "duration" in times and "start" in times:
        end = start + times["duration"]
    if end is not None and end < start:
        raise input_error(place, f"ends at {end:g}, before its start at {start:g}")
    is_shared = "audio" not in row or columns.cells[columns.roles["audio"]].recur
    if end is None and "start" in times and is_shared and _TO_THE_END not in row.values():
        raise input_error(place, "has a start but no end or duration")
    return round(start, 7), end and round(end, 7)


def has_unit(columns: Columns) -> bool:
    """Whether the spans are in seconds, and not in counts of something that is not named."""
    indices = [columns.roles[role] for role in _ROLES if role in columns.roles]
    return not indices or any(
        unit_of(columns.name(index)) or not columns.cells[index].are_counts for index in indices
    )


def in_seconds(passages: list[Segment]) -> list[Segment]:
    """Passages whose times were counts. The recording with the latest shows the unit of all."""
    timed = [each for each in passages if each.audio and each.end]
    if not timed or not (audio := max(timed, key=lambda each: each.end or 0).audio):
        return passages
    unit = time_unit([(each.start, each.end or 0) for each in timed if each.audio == audio], audio)
    return [
        each._replace(start=round(each.start * unit, 7), end=each.end and round(each.end * unit, 7))
        for each in passages
    ]


def are_cut_already(passages: list[Segment]) -> bool:
    """Whether each row has its own clip, and times that only say where that was cut from."""
    timed = [each for each in passages if each.audio and each.end]
    if not timed or len({each.audio for each in timed}) < len(timed):
        return False
    last = max(timed, key=lambda each: each.start)
    if not (last.audio and last.end and (header := header_of(last.audio))):
        return False
    seconds = header.frames / header.rate
    return abs(last.end - last.start - seconds) < _CLIP_TOLERANCE < last.end - seconds


# --- Turns a table's rows into passages or, if it has tiers, into transcripts.


def read_passages(
    columns: Columns, recordings: Recordings, faults: Faults, own: Path | None = None
) -> list[Segment]:
    """A passage for each row. ``own`` is the recording of a table that has no audio column."""
    roles, near = columns.roles, columns.table.path.parent
    ids = set(columns.values("id"))
    has_ids = len(ids) == len(columns.rows) and not all(map(str.isdecimal, ids))
    passages, name, audio, speaker = [], "", own, None
    for line, row, span in _records(columns, roles, faults):
        place = f"{columns.table.name}:{line}"
        is_timed = bool(row.get("start") or row.get("end"))
        before, speaker = (name, speaker), row.get("speaker") or None
        name = row.get("audio") or (name if is_timed else "")  # a merged cell is empty below
        if not own and (name, speaker) != before:
            try:
                audio = recordings.find(name, near, speaker) if name else None
            except InputError as error:
                faults.add(place, " ".join(error.faults[0]))
                name, audio = "", None
                continue
        if audio is None and not row.get("text"):  # as a row of totals has neither
            continue
        key = row["id"] if has_ids else None
        if audio is None:
            key = key or plain_name(name.replace("\\", "/")) or f"row {line}"
        text, split = row.get("text"), row.get("split")
        passage = Segment(audio, place, text, key, speaker, *span, is_timed, True, split=split)
        passages.append(passage)
    if are_cut_already(passages):
        log.info("%s: the times are not used, since the clips are cut already.", columns.table.name)
        return [each._replace(start=0.0, end=None, is_timed=False) for each in passages]
    return passages if has_unit(columns) else in_seconds(passages)


def read_transcripts(columns: Columns, texts: list[int], faults: Faults) -> list[Transcript]:
    """A transcript for each recording. A column names the tiers, or each of ``texts`` is one."""
    roles = {**columns.roles, **{f"text {index}": index for index in texts}}
    found: dict[str, dict[tuple[str, str], list[Annotation]]] = defaultdict(dict)
    for line, row, span in _records(columns, roles, faults):
        speaker = row.get("speaker", "")
        for index in texts:
            tier = row.get("tier", columns.name(index) if len(texts) > 1 else "")
            key = (tier, speaker if "tier" in row else "")
            annotation = Annotation(*span, row[f"text {index}"], line, speaker or None)
            found[row.get("audio", "")].setdefault(key, []).append(annotation)
    return [
        Transcript(
            columns.table.path,
            [Tier(name, each, who or None) for (name, who), each in tiers.items()],
            [MediaLink([audio.removesuffix(".eaf")])] if audio else [],
            in_seconds=has_unit(columns),
        )
        for audio, tiers in found.items()
    ]


def _records(
    columns: Columns, roles: dict[str, int], faults: Faults
) -> Iterator[tuple[int, dict[str, str], tuple[float, float | None]]]:
    """Each row's line, cells by role, and span. Text that its commas split is joined again."""
    table, width = columns.table, len(columns.cells)
    faults.found += table.faults
    for line, cells in columns.rows:
        if cells == columns.header:
            continue
        if table.delimiter and any(cells[width:]):
            if roles.get("text") != width - 1:
                cause = f"has {len(cells)} cells, not {width}. Put quotes around text with a "
                faults.add(f"{table.name}:{line}", cause + repr(table.delimiter))
                continue
            cells = [*cells[: width - 1], f"{table.delimiter} ".join(cells[width - 1 :])]
        row = {role: cells[i] if i < len(cells) else "" for role, i in roles.items()}
        try:
            span = span_of(row, columns, f"{table.name}:{line}")
        except InputError as error:
            faults.found += error.faults
        else:
            yield line, row, span
