import json
import re
import shlex
import shutil
from dataclasses import asdict
from html.parser import HTMLParser
from pathlib import Path

import hydra
import pytest

from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import ComboError
from combo.config.overrides import quote_arguments, to_dataclass
from combo.config.schemas import register
from combo.report.advice import advise
from combo.report.page import write_report


class Page(HTMLParser):
    def __init__(self, out):
        super().__init__()
        self.tags, self.attributes, self.words = set(), set(), []
        self.feed((out / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.words)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.words += data.split()


def test_a_run_leaves_a_page_that_needs_no_other_file_and_has_the_terminal_s_table(demo_copy):
    page = Page(demo_copy)
    assert "svg" in page.tags and not {"src", "href"} & page.attributes
    for heading in ("synthetic", "Training curves", "by speaker", "confusions", "Aligned examples"):
        assert heading in page.text
    _, result = write_report(demo_copy).splitlines()
    assert " ".join(result.split()) in page.text


def test_the_baseline_claims_no_gain_over_its_first_stage_and_a_method_shows_its_own(demo_copy):
    path = demo_copy / "results.json"
    results = json.loads(path.read_text())
    entry = results["methods"]["baseline"]
    _, result = write_report(demo_copy).splitlines()
    assert entry["baseline"] == "mono" and entry["result"] in result and "%" not in result
    path.write_text(json.dumps(results | {"methods": {"mine": entry}}))
    _, baseline, result = write_report(demo_copy).splitlines()
    change = entry["differences"][entry["result"]]["test"]
    shown = "{:+.1f}% {:+.1f} to {:+.1f}".format(change["gain"], *change["gain_interval"])
    assert "mono" in baseline and shown in " ".join(result.split())
    assert results["systems"]["mono"]["test"]["resampled"] in baseline


def test_results_of_format_1_still_give_a_whole_page(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "data" / "results-1", tmp_path / "out")
    assert {"3.08", "utterances"} <= set(write_report(out).splitlines()[-1].split())
    for heading in ("Training curves", "by speaker", "Aligned examples", "Runs"):
        assert heading in (out / "report.html").read_text()


def test_users_text_stays_text(demo_copy):
    odd = "<script>'\" onload=x"
    for path in [demo_copy / "results.json", *(demo_copy / "analysis").iterdir()]:
        path.write_text(re.sub(r'"(the|m5|native)"', lambda _: json.dumps(odd), path.read_text()))
    write_report(demo_copy)
    page = Page(demo_copy)
    assert odd in page.text and "script" not in page.tags and "onload" not in page.attributes


def test_results_without_the_newer_sections_still_give_a_page(tmp_path):
    figures = {"wer": 5.0, "interval": [4, 6], "cpu_seconds": 1, "audio_seconds": 9}
    results = {"format": 1, "systems": {"sat": {"test": figures}}}
    (tmp_path / "results.json").write_text(json.dumps(results))
    assert "5.00" in write_report(tmp_path) and "5.00" in Page(tmp_path).text


@pytest.mark.parametrize("text", [None, "{", '{"format": 1, "systems": {"a": {"test": {}}}}'])
def test_missing_or_damaged_results_are_refused_by_name(tmp_path, text):
    if text is not None:
        (tmp_path / "results.json").write_text(text)
    with pytest.raises(ComboError, match=r"results\.json"):
        write_report(tmp_path)


def test_the_page_opens_with_the_checkpoint_its_limits_and_commands_that_are_accepted(demo_copy):
    path = demo_copy / "results.json"
    results = json.loads(path.read_text())
    ((run, facts),) = results["corpora"].items()
    assert facts["utterances"] > facts["unaligned"] + facts["poor_fits"]
    facts |= {"dev_words": 400, "unknown_words": 100, "unaligned": 30}
    corpus = results["runs"][run]["config"]["corpus"]
    corpus |= {"root": "my corpus; rm", "tiers": ["a b", "c,d"], "hours": 0.5}
    path.write_text(json.dumps(results))
    write_report(demo_copy)
    text = Page(demo_copy).text
    opening = text[: text.index("Each method against")]
    assert f"Use {find_checkpoint(demo_copy)}," in opening
    for limit in ("Unknown words: 25.0%", "Little speech", "30 do not align", "small dev set"):
        assert limit in opening
    for _, command in advise(demo_copy, results).steps:
        _, verb, *words = shlex.split(command)
        register(verb)
        with hydra.initialize_config_module("combo.configs", version_base="1.3"):
            config = to_dataclass(hydra.compose(verb, quote_arguments(words, verb)))
        assert verb == "graph" or asdict(config.corpus) | {"untranscribed": None} == corpus
