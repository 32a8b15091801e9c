import re
from pathlib import Path

import pytest
import yaml

from combo.cli.help import format_help, format_value, list_keys
from combo.cli.main import VERBS
from combo.common.errors import ComboError
from combo.config.schemas import VERB_SCHEMAS

CHECKOUT = Path(__file__).parents[2]


@pytest.mark.parametrize("verb", VERBS)
def test_the_page_explains_every_key_once(verb, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    page = format_help(verb, VERBS[verb], ["--help"])
    words = " ".join(page.split())
    for key in list_keys(verb):
        if not key.is_group:
            value = " (required)" if key.is_required else f"={format_value(key.default)}"
            assert page.count(f"\n  {key.name}{value}\n") == 1
            assert f"{key.name}{value} {key.meaning} {key.bounds}".strip() in words
    assert all(len(line) <= 80 for line in page.splitlines() if " " in line.strip())


def test_the_chosen_method_is_explained_with_its_main_keys_first(combo_command):
    page = combo_command("train", "method=hybrid", "--help").stdout
    names = ["out (required)", "method.inputs=[adapted+fbank]", "seed=0", "method.loss.leak=0.1"]
    positions = [page.index(f"\n  {name}\n") for name in names]
    assert positions == sorted(positions)
    assert "method.systems" not in page


def test_an_overlay_chooses_the_method_and_the_values():
    defaults = {key.name: key.default for key in list_keys("train", ["+paper=bagging"])}
    assert defaults["method.subsets.gaussians"] == 66667 and defaults["tree.context"] == 2


def test_a_folder_of_the_user_s_own_configs_is_searched(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "wide.yaml").write_text("# @package _global_\nkeep_days: 7\n")
    arguments = ["--config-dir", str(tmp_path), "+mine=wide", "-h"]
    assert "keep_days=7.0" in format_help("cache", "", arguments)


def test_an_unknown_method_is_a_short_error():
    with pytest.raises(ComboError, match="method/hybird") as raised:
        list_keys("train", ["method=hybird"])
    assert len(str(raised.value).splitlines()) < 20


def test_no_verb_s_yaml_file_repeats_a_default():
    assert set(VERB_SCHEMAS) == set(VERBS)
    for verb in VERBS:
        assert list(yaml.safe_load((CHECKOUT / f"configs/{verb}.yaml").read_text())) == ["defaults"]


def test_the_manual_gives_the_true_defaults():
    defaults = {key.name: format_value(key.default) for key in list_keys("train")}
    page = (CHECKOUT / "docs" / "configuration.md").read_text()
    rows = re.findall(r"^\| `([a-z_.]+)` \| `([^`]+)` \|", page, re.MULTILINE)
    assert len(rows) > 60
    for name, default in rows:
        assert defaults[name] == default, name
