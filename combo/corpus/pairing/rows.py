"""Turns a table's rows into passages or, if it has tiers, into transcripts."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from combo.corpus.faults import Faults, InputError
from combo.corpus.file_names import plain_name
from combo.corpus.formats.base import Annotation, MediaLink, Tier, Transcript
from combo.corpus.pairing.columns import Columns
from combo.corpus.pairing.passages import Passage
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.pairing.row_times import are_cut_already, has_unit, in_seconds, span_of

log = logging.getLogger(__name__)


def read_passages(
    columns: Columns, recordings: Recordings, faults: Faults, own: Path | None = None
) -> list[Passage]:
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
        passage = Passage(audio, place, text, key, speaker, *span, is_timed, True, split=split)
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
