"""Turns a table's rows into passages or, if it has tiers, into transcripts."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from combo.corpus.faults import Faults, InputError
from combo.corpus.files import plain_name
from combo.corpus.formats.base import Annotation, MediaLink, Tier, Transcript
from combo.corpus.formats.times import parse_time
from combo.corpus.pairing.column_names import unit_of
from combo.corpus.pairing.columns import Columns
from combo.corpus.pairing.passages import Passage, time_unit
from combo.corpus.pairing.recordings import Recordings

_Span = tuple[float, float | None]


def read_passages(
    columns: Columns, recordings: Recordings, faults: Faults, own: Path | None = None
) -> list[Passage]:
    """A passage for each row. ``own`` is the recording of a table that has no audio column."""
    roles, near = columns.roles, columns.table.path.parent
    ids = set(columns.values("id"))
    has_ids = len(ids) == len(columns.rows) and not all(map(str.isdecimal, ids))
    passages, name, audio, speaker = [], "", own, None
    for line, row in _records(columns, roles, faults):
        place = f"{columns.table.name}:{line}"
        if (span := _span(row, place, columns, faults)) is None:
            continue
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
        passages.append(
            Passage(audio, place, text, key, speaker, *span, is_timed, True, split=split)
        )
    return passages if _has_unit(columns) else _in_seconds(passages)


def read_transcripts(columns: Columns, texts: list[int], faults: Faults) -> list[Transcript]:
    """A transcript for each recording. A column names the tiers, or each of ``texts`` is one."""
    roles = {**columns.roles, **{f"text {index}": index for index in texts}}
    found: dict[str, dict[tuple[str, str], list[Annotation]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for line, row in _records(columns, roles, faults):
        if span := _span(row, f"{columns.table.name}:{line}", columns, faults):
            for index in texts:
                tier = row.get("tier", columns.name(index) if len(texts) > 1 else "")
                annotation = Annotation(
                    *span, row[f"text {index}"], line, row.get("speaker") or None
                )
                participant = row.get("speaker", "") if "tier" in row else ""
                found[row.get("audio", "")][tier, participant].append(annotation)
    return [
        Transcript(
            columns.table.path,
            [Tier(name, each, who or None) for (name, who), each in tiers.items()],
            [MediaLink([audio.removesuffix(".eaf")])] if audio else [],
            in_seconds=_has_unit(columns),
        )
        for audio, tiers in found.items()
    ]


def _records(
    columns: Columns, roles: dict[str, int], faults: Faults
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's cells by their role. A last cell that its own commas split is joined again."""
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
        yield line, {role: cells[i] if i < len(cells) else "" for role, i in roles.items()}


def _span(row: dict[str, str], place: str, columns: Columns, faults: Faults) -> _Span | None:
    """The start and the end, or ``None`` after a fault."""
    times = {}
    for role in ("start", "end", "duration"):
        if (cell := row.get(role, "")) in ("", "-1"):
            continue
        if (time := parse_time(cell)) is None:
            faults.add(place, f"the {role}, {cell[:40]}, is not a time such as 61.5 or 1:01.5")
            return None
        times[role] = time * (1 if ":" in cell else _unit(columns.name(columns.roles[role])))
    start = times.get("start", 0.0)
    end = times.get(
        "end", start + times["duration"] if "duration" in times and row["start"] else None
    )
    if end is not None and end < start:
        faults.add(place, f"ends at {end:g}, before its start at {start:g}")
        return None
    return round(start, 7), end and round(end, 7)


@cache
def _unit(name: str) -> float:
    return unit_of(name) or 1.0


def _has_unit(columns: Columns) -> bool:
    """Whether the times are in seconds once they are read, and not counts of something."""
    indices = [
        columns.roles[role] for role in ("start", "end", "duration") if role in columns.roles
    ]
    return not indices or any(
        unit_of(columns.name(index)) or not columns.cells[index].are_counts for index in indices
    )


def _in_seconds(passages: list[Passage]) -> list[Passage]:
    """The recording that has the latest time shows the unit of them all."""
    timed = [each for each in passages if each.audio and each.end]
    if not timed or not (audio := max(timed, key=lambda each: each.end or 0).audio):
        return passages
    unit = time_unit([(each.start, each.end or 0) for each in timed if each.audio == audio], audio)
    return [
        each._replace(start=round(each.start * unit, 7), end=each.end and round(each.end * unit, 7))
        for each in passages
    ]
