import pickle
import re
from dataclasses import dataclass

import pytest

from combo.config.schemas import METHOD_SCHEMAS, VERB_SCHEMAS, method_schema, schema
from combo.config.settings import (
    REQUIRED,
    SettingError,
    Settings,
    describe,
    group,
    same_as,
    setting,
)

SCHEMAS = [*map(schema, VERB_SCHEMAS), *map(method_schema, METHOD_SCHEMAS)]


@dataclass
class Search(Settings):
    key_prefix = "search."

    beam: float = setting(13.0, "This is the beam.", above=0, at_most=100)
    states: int | None = setting(None, "These are the states.", at_least=1)
    engine: str = setting("native", "This is the engine.", choices=("native", "k2"))
    scales: list[float] = setting([0.5], "These are the scales.", below=1, nonempty=True)


@dataclass
class NarrowSearch(Search):
    beam: float = 4.0


@dataclass
class Run(Settings):
    out: str = setting(REQUIRED, "This is the folder.")
    first: Search = group(lambda: Search(beam=7.0), "This is the first search.")
    scales: list[float] = same_as(Search, "scales")


@pytest.mark.parametrize("settings", SCHEMAS, ids=lambda settings: settings.__name__)
def test_every_key_has_a_meaning_in_whole_sentences(settings):
    for key in describe(settings):
        assert re.fullmatch(r"[A-Z]\S*( \S+){2,}\.", key.meaning), key.name


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"beam": 0}, "search.beam=0 is not allowed. It must be above 0 and at most 100."),
        ({"beam": 101}, "search.beam=101 is not allowed"),
        ({"beam": float("nan")}, "search.beam=nan is not allowed"),
        ({"states": 0}, "search.states=0 is not allowed. It must be at least 1."),
        ({"engine": "x"}, "search.engine=x is not allowed. It must be native or k2."),
        ({"engine": None}, "search.engine=None is not allowed"),
        ({"scales": [0.5, 1]}, "search.scales needs values below 1, and cannot hold 1."),
        ({"scales": []}, "search.scales must not be empty."),
    ],
)
def test_an_error_names_the_key_the_value_and_what_is_allowed(values, message):
    with pytest.raises(SettingError) as raised:
        Search(**values)
    assert str(raised.value).startswith(message)
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


def test_inclusive_bounds_and_a_null_that_the_type_allows_are_accepted():
    assert Search(beam=100, states=1) != Search(states=None)


def test_a_subclass_that_changes_a_default_keeps_the_meaning_and_the_bounds():
    original, changed = (next(describe(settings)) for settings in (Search, NarrowSearch))
    assert changed == original._replace(default=4.0)
    with pytest.raises(SettingError):
        NarrowSearch(beam=0)


def test_instances_share_no_list():
    Run().scales.append(0.1)
    assert Run().scales == Search().scales == [0.5]


def test_keys_are_listed_with_the_defaults_of_their_place():
    keys = {key.name: key for key in describe(Run)}
    assert list(keys)[:3] == ["out", "first", "first.beam"]
    assert keys["out"].is_required and keys["first"].is_group
    assert keys["first.beam"].default == 7.0
    assert keys["scales"].bounds == "Each must be below 1. The list must not be empty."


def test_a_group_is_default_only_as_its_holder_has_it():
    assert Run().is_default("first") and not Run(first=Search()).is_default("first")
