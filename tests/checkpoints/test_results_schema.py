"""The schema describes what runs write, and what earlier versions wrote."""

import json
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints, is_typeddict

import pytest

from combo.checkpoints.results_schema import Results
from tests.checkpoints.test_formats import SAMPLES


def violations(value, kind, path="results"):
    """Return the path of each part of a JSON value that is missing, unknown or of a wrong type."""
    origin, arguments = get_origin(kind), get_args(kind)
    if is_typeddict(kind):
        hints = get_type_hints(kind)
        wrong_keys = (value.keys() - hints.keys()) | (kind.__required_keys__ - value.keys())
        parts = [(key, value[key], hints[key]) for key in value.keys() & hints.keys()]
    elif origin is dict:
        wrong_keys, parts = [], [(key, item, arguments[1]) for key, item in value.items()]
    elif origin is list:
        wrong_keys, parts = [], [(index, item, arguments[0]) for index, item in enumerate(value)]
    elif origin is Literal:
        return [] if value in arguments else [path]
    elif origin is UnionType:
        return [path] if all(violations(value, option) for option in arguments) else []
    else:
        is_right = kind is Any or isinstance(value, int | float if kind is float else kind)
        return [] if is_right else [path]
    paths = [f"{path}.{key}" for key in wrong_keys]
    for key, item, item_kind in parts:
        paths += violations(item, item_kind, f"{path}.{key}")
    return paths


def read(out):
    return json.loads((out / "results.json").read_text(encoding="utf-8"))


def test_a_run_writes_what_the_schema_says(demo_run):
    results = read(demo_run)
    assert not violations(results, Results)
    results["systems"]["sat"]["dev"]["wer"] = "low"
    assert violations(results, Results) == ["results.systems.sat.dev.wer"]


@pytest.mark.parametrize("sample", ["results-1", "results-1-shared"])
def test_stored_results_fit_the_schema(sample):
    assert not violations(read(SAMPLES / sample), Results)
