"""Tables in JSON: an object on each line, as NeMo and Hugging Face have, or a list of objects.

That covers the segments of Whisper, WhisperX, whisper.cpp and the pipeline of transformers.
"""

import json
from collections.abc import Iterator
from typing import Any

from combo.corpus import limits
from combo.corpus.faults import Fault, refusal
from combo.corpus.formats.base import Document, Format, Table, TableRow

_MOST_COLUMNS = 200
_SEGMENTS = ("segments", "chunks", "transcription", "utterances")
_LABEL_STUDIO = "this is Label Studio's full export. Export the project as JSON-MIN or CSV"


def read_json(document: Document) -> list[Table]:
    columns: dict[str, int] = {}
    table = Table(document.path, [])
    for number, item in _objects(document, table.faults):
        if isinstance(item.get("annotations"), list) and isinstance(item.get("data"), dict):
            raise refusal(document.path, _LABEL_STUDIO)
        cells = [""] * len(columns)
        for name, value in _fields(item):
            if name in columns:
                cells[columns[name]] = value
            elif len(columns) < _MOST_COLUMNS:
                columns[name] = len(cells)
                cells.append(value)
        table.rows.append(TableRow(number, cells))
    table.header = list(columns)
    return [table]


def _objects(document: Document, faults: list[Fault]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object after its line or, in a file that is one JSON value, after its number."""
    try:
        whole = _parse(document.text)
    except json.JSONDecodeError as error:
        if not document.text.lstrip().partition("\n")[0].rstrip().endswith("}"):
            faults.append(Fault(f"{document.path}:{error.lineno}", f"not valid JSON ({error.msg})"))
            return
    else:
        yield from enumerate(_records(whole), start=1)
        return
    document.require_at_most(document.text.count("\n"), limits.TABLE_ROWS, "rows")
    for number, line in document.lines:
        try:
            if isinstance(item := _parse(line), dict):
                yield number, item
            else:
                faults.append(Fault(f"{document.path}:{number}", "expected a JSON object"))
        except json.JSONDecodeError as error:
            faults.append(Fault(f"{document.path}:{number}", f"not valid JSON ({error.msg})"))


def _parse(text: str) -> Any:
    """Numbers stay as they are written."""
    try:
        return _DECODER.decode(text)
    except RecursionError:
        raise json.JSONDecodeError("nested too deeply", text, 0) from None


def _records(whole: Any) -> list[dict[str, Any]]:
    """The objects of a list, of an object that holds a list, or of one that holds them by id."""
    if isinstance(whole, dict):
        lists = {key: each for key, each in whole.items() if isinstance(each, list) and each}
        lists = {key: each for key, each in lists.items() if isinstance(each[0], dict)}
        found = [lists[key] for key in _SEGMENTS if key in lists][:1] or list(lists.values())
        if len(whole) > 1 and all(isinstance(each, dict) for each in whole.values()):
            return [{"id": key, **each} for key, each in whole.items()]
        is_a_row = "audio_filepath" in whole or "file_name" in whole
        whole = found[0] if len(found) == 1 and not is_a_row else [whole]
    return [each for each in whole if isinstance(each, dict)] if isinstance(whole, list) else []


def _fields(item: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """An object inside another gives columns such as ``audio.path``."""
    for name, value in item.items():
        if isinstance(value, str):
            yield name, value.strip()
        elif name == "timestamp" and isinstance(value, list) and len(value) == 2:
            yield from (("start_s", str(value[0])), ("end_s", str(value[1] or "-1")))
        elif name == "offsets" and isinstance(value, dict):
            yield from (("start_ms", str(value.get("from"))), ("end_ms", str(value.get("to"))))
        elif isinstance(value, dict):
            yield from ((f"{name}.{k}", v.strip()) for k, v in value.items() if isinstance(v, str))


_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

JSON = Format((".jsonl", ".json", ".ndjson"), read_json)
