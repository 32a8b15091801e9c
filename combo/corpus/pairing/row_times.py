"""The times of a table's rows."""

from combo.corpus.faults import refusal
from combo.corpus.formats.times import parse_time
from combo.corpus.pairing.column_names import unit_of
from combo.corpus.pairing.columns import Columns
from combo.corpus.pairing.passages import Passage, header_of, time_unit

_ROLES = ("start", "end", "duration")
_TO_THE_END = "-1"
_CLIP_TOLERANCE = 0.15  # seconds


def span_of(row: dict[str, str], columns: Columns, place: str) -> tuple[float, float | None]:
    """The start and the end, which is ``None`` for that of the recording."""
    times = {}
    for role in _ROLES:
        if (cell := row.get(role, "")) not in ("", _TO_THE_END):
            if (time := parse_time(cell)) is None:
                raise refusal(
                    place, f"the {role}, {cell[:40]}, is not a time such as 61.5 or 1:01.5"
                )
            unit = None if ":" in cell else unit_of(columns.name(columns.roles[role]))
            times[role] = time * (unit or 1.0)
    if "end" in times and "start" in row and "start" not in times:
        raise refusal(place, "has an end but no start")
    start, end = times.get("start", 0.0), times.get("end")
    if "duration" in times and "start" in times:
        end = start + times["duration"]
    if end is not None and end < start:
        raise refusal(place, f"ends at {end:g}, before its start at {start:g}")
    is_shared = "audio" not in row or columns.cells[columns.roles["audio"]].recur
    if end is None and "start" in times and is_shared and _TO_THE_END not in row.values():
        raise refusal(place, "has a start but no end or duration")
    return round(start, 7), end and round(end, 7)


def has_unit(columns: Columns) -> bool:
    """Whether the spans are in seconds, and not in counts of something that is not named."""
    indices = [columns.roles[role] for role in _ROLES if role in columns.roles]
    return not indices or any(
        unit_of(columns.name(index)) or not columns.cells[index].are_counts for index in indices
    )


def in_seconds(passages: list[Passage]) -> list[Passage]:
    """Passages whose times were counts. The recording with the latest shows the unit of all."""
    timed = [each for each in passages if each.audio and each.end]
    if not timed or not (audio := max(timed, key=lambda each: each.end or 0).audio):
        return passages
    unit = time_unit([(each.start, each.end or 0) for each in timed if each.audio == audio], audio)
    return [
        each._replace(start=round(each.start * unit, 7), end=each.end and round(each.end * unit, 7))
        for each in passages
    ]


def are_cut_already(passages: list[Passage]) -> bool:
    """Whether each row has its own clip, and times that only say where that was cut from."""
    timed = [each for each in passages if each.audio and each.end]
    if not timed or len({each.audio for each in timed}) < len(timed):
        return False
    last = max(timed, key=lambda each: each.start)
    if not (last.audio and last.end and (header := header_of(last.audio))):
        return False
    seconds = header.frames / header.rate
    return abs(last.end - last.start - seconds) < _CLIP_TOLERANCE < last.end - seconds
