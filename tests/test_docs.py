"""The code in the manual runs as it is printed."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pympi
import pytest
import soundfile
from hydra.core.override_parser.overrides_parser import OverridesParser

from combo import ComboError, load
from combo.config.composing import Command, compose
from combo.config.corpus import CorpusConfig
from combo.config.overrides import quote_arguments, to_dataclass
from combo.corpus.loading import load_split
from combo.scoring.errors import score
from tests.annotation_files import eaf
from tests.commands import run_combo
from tests.conftest import QUICK

DOCS = Path(__file__).parent.parent / "docs"


def run_page(name, names):
    for code in re.findall(r"```python\n(.*?)```", (DOCS / name).read_text(), re.S):
        exec(code, names)


def save_parts(path):
    """Write the code of the page on extending, and return that page."""
    page = (DOCS / "extending.md").read_text().replace("\\\n", "")
    path.write_text("".join(re.findall(r"```python\n(.*?)```", page, re.S)))
    return page


def test_links_lead_to_pages_and_headings():
    for page in [*DOCS.parent.glob("*.md"), *DOCS.glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            text = (page.parent / (target or page.name)).read_text(errors="replace")
            titles = re.findall(r"^#+ (.*)", text.lower(), re.M)
            anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
            assert not anchor or anchor in anchors, (page.name, target, anchor)


def test_the_readme_and_the_navigation_name_every_page():
    readme, site = ((DOCS.parent / name).read_text() for name in ("README.md", "mkdocs.yml"))
    for page in DOCS.glob("*.md"):
        assert f"(docs/{page.name})" in readme and f" {page.name}\n" in site, page.name


def commands():
    """Yield each ``combo`` command of the manual, without the flags that Hydra reads itself."""
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        if page.name == "hydra.md":  # Its own test runs its commands, beside the files they need.
            continue
        blocks = page.read_text().replace("\\\n", "").split("```")[1::2]
        for line in re.findall(r"(?:^| -m )combo (.*)", "".join(blocks), re.M):
            words = shlex.split(line, comments=True)
            if not {"--help", "--cfg"} & set(words):
                yield words
    for paper in (DOCS.parent / "configs" / "paper").glob("*.yaml"):
        yield ["train", f"+paper={paper.stem}", "out=exp"]


def test_the_settings_of_every_command_are_accepted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("two_states.txt").write_text("0 1 0 0\n1 2 1 0\n2 3 -1 0\n3")  # a setting names it
    all_commands = set(map(tuple, commands()))
    assert len(all_commands) > 30
    for verb, *words in sorted(all_commands):
        settings = [word for word in quote_arguments(words, verb) if word != "--multirun"]
        firsts = [
            f"{override.get_key_element()}={next(override.sweep_string_iterator())}"
            if override.is_sweep_override()
            else override.input_line
            for override in OverridesParser.create().parse_overrides(settings)
        ]
        to_dataclass(compose(verb, Command(firsts)).settings)


def test_the_first_steps_transcribe_a_file(demo_run, demo_root, tmp_path, monkeypatch, capsys):
    clip = min((demo_root / "test" / "m5").glob("*.wav"))
    monkeypatch.chdir(tmp_path)
    Path("exp").mkdir()
    Path("exp/demo").symlink_to(demo_run)
    Path("call.wav").symlink_to(clip)
    run_page("getting-started.md", {})
    heard = capsys.readouterr().out.splitlines()[-1].split()
    assert score({"": clip.with_suffix(".txt").read_text().split()}, {"": heard}).wer < 30


def test_the_bagging_page_shrinks_a_system(demo_run, demo_root, tmp_path, monkeypatch):
    cuts = load_split(CorpusConfig(root=str(demo_root)), "dev", [])
    monkeypatch.chdir(tmp_path)
    run_page("bagging.md", {"checkpoint": demo_run / "systems" / "lda", "cuts": cuts})
    assert len(load("small-800").emissions.means) == 800


def test_the_word_graph_page_ranks_systems(demo_run, demo_root, capsys):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:5]
    checkpoints = {name: demo_run / "systems" / name for name in ("mono", "lda")}
    run_page("word-graph.md", {"checkpoints": checkpoints, "cuts": cuts})
    assert capsys.readouterr().out.startswith("mono and lda: ")


def test_the_extending_page_adds_a_feature_an_emission_model_and_a_method(
    combo_command, demo_root, demo_copy, tmp_path
):
    page = save_parts(tmp_path / "my_parts.py")
    for line in re.findall(r"^combo (.*)", page, re.M):
        words = [re.sub(r"=exp\b", f"={demo_copy}", word) for word in shlex.split(line)]
        words += [f"corpus.root={demo_root}", *QUICK * (words[0] == "train")]
        combo_command(*words, PYTHONPATH=str(tmp_path))
    results = json.loads((demo_copy / "results.json").read_text())
    assert all(results["systems"][name]["test"]["wer"] < 25 for name in ("shared_bands", "mine"))
    assert results["methods"]["my_method"]["result"] == "mine"
    hypotheses = [
        (demo_copy / folder / "test.ctm").read_text() for folder in ("eval", "hypotheses/mine")
    ]
    assert hypotheses[0] == hypotheses[1]
    with pytest.raises(ComboError, match=r"holds a Laplace.*imports="):
        load(demo_copy / "systems" / "mine")


def test_the_pages_on_drafts_and_alignment_fill_a_file_and_align_it(
    demo_run, demo_root, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    said = as_elan(demo_root / "test" / "m5", tmp_path, name="interview", clips=2, is_empty=True)
    names = {"checkpoint": demo_run / "systems" / "lda"}
    run_page("drafts.md", names)
    assert said[0] in capsys.readouterr().out
    names["paths"][0].replace("interview.eaf")
    run_page("alignment.md", names)
    assert score({"": said}, {"": words_in_tier(names["paths"][0], "tx: words")}).wer < 30


@pytest.mark.slow
def test_the_tutorial_goes_from_elan_files_to_drafts_and_trains_on_them(demo_root, tmp_path):
    def run(line):
        words = shlex.split(line)
        words += [*QUICK, "method.systems=[lda]"] * (words[0] == "train")
        done = run_combo(words, tmp_path, {})
        assert done.returncode == 0, done.stderr
        return done.stdout

    corpus, new = tmp_path / "my_corpus", tmp_path / "new"
    for voice in sorted((demo_root / "train").iterdir()):
        as_elan(voice, corpus)
    whole, segmented = sorted((demo_root / "test").iterdir())[:2]
    said = {
        "whole": as_elan(whole, new, "whole"),
        "cut": as_elan(segmented, new, "cut", is_empty=True),
    }
    (new / "whole.eaf").unlink()
    term = max(said["whole"], key=len)
    (tmp_path / "terms.txt").write_text(term)
    *steps, again, align = re.findall(r"^combo (.*)", (DOCS / "tutorial.md").read_text(), re.M)
    *_, hits, _ = map(run, steps)
    assert re.search(rf"{term} +whole", hits)

    for name, tier in {"whole": "utterances", "cut": "tx"}.items():
        drafted = words_in_tier(tmp_path / "drafts" / f"{name}.eaf", tier)
        assert drafted[0].istitle() and drafted[-1].endswith(".")
        assert score({"": said[name]}, {"": [word.strip(".") for word in drafted]}).wer < 30
        (tmp_path / "drafts" / f"{name}.eaf").rename(corpus / f"{name}.eaf")
        (new / f"{name}.wav").rename(corpus / f"{name}.wav")
    run(again)
    first, second = (
        json.loads((tmp_path / out / "results.json").read_text()) for out in ("exp", "exp2")
    )
    assert seconds_read(second) > seconds_read(first) + 40
    run(align)
    assert words_in_tier(tmp_path / "aligned" / "cut.eaf", "tx: words") == drafted


def words_in_tier(path, tier):
    annotations = sorted(pympi.Eaf(str(path)).get_annotation_data_for_tier(tier))
    return " ".join(annotation[2] for annotation in annotations).split()


def as_elan(voice, folder, name=None, clips=None, is_empty=False):
    """Write a voice's clips as one recording with an ELAN file, and return its words."""
    paths, name = sorted(voice.glob("*.wav"))[:clips], name or voice.name
    sounds = [soundfile.read(path)[0] for path in paths]
    ends = np.cumsum([0, *(len(samples) / 16000 for samples in sounds)])
    texts = [path.with_suffix(".txt").read_text().strip() for path in paths]
    written = ["" if is_empty else f"{text.capitalize()}." for text in texts]
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / f"{name}.wav", np.concatenate(sounds), 16000)
    tier = {"TIER_ID": "tx", "PARTICIPANT": voice.name}
    (folder / f"{name}.eaf").write_text(eaf((tier, zip(ends, ends[1:], written, strict=False))))
    return " ".join(texts).split()


def seconds_read(results):
    (facts,) = results["corpora"].values()
    held_out = sum(split["audio_seconds"] for split in results["systems"]["lda"].values())
    return 3600 * facts["training_hours"] + held_out
