"""No verb loses a user's work, and what is meant for sharing holds nothing private."""

import json
import shutil
from functools import partial

import pytest

import combo
from combo.checkpoints.runs import find_checkpoint
from tests.checkpoints.test_formats import DATA


def results(out):
    return json.loads((out / "results.json").read_text())


def copies_of(out, name):
    return [path.read_bytes() for path in out.glob(f"combo-backups/*/{name}")]


@pytest.fixture
def on_demo(combo_command, demo_run, demo_root):
    def run(verb, system, out, *more, **options):
        settings = [f"checkpoint={demo_run / 'systems' / system}", f"corpus.root={demo_root}"]
        return combo_command(verb, *settings, "split=dev", f"out={out}", *more, **options)

    return run


def test_align_keeps_a_user_s_files_and_corrections(on_demo, tmp_path):
    align = partial(on_demo, "align", "mono", tmp_path, "format=eaf")
    align()
    (notes := tmp_path / "dev-textgrids" / "notes.txt").write_text("mine")
    align()
    corrected = min((tmp_path / "dev-recordings").iterdir())
    corrected.write_text("corrected")
    assert corrected.name in align(fails=True).stderr
    assert (notes.read_text(), corrected.read_text()) == ("mine", "corrected")
    align("overwrite=true")
    assert notes.exists() and corrected.read_text().startswith("<?xml")
    assert copies_of(tmp_path, f"dev-recordings/{corrected.name}") == [b"corrected"]


def test_transcribe_keeps_a_copy_that_training_does_not_read(
    combo_command, demo_run, demo_root, tmp_path
):
    shutil.copy(min((demo_root / "test").rglob("*.wav")), tmp_path / "talk.wav")
    settings = [f"checkpoint={demo_run}", f"audio={tmp_path}", "format=eaf", f"out={tmp_path}"]
    combo_command("transcribe", *settings)
    draft = (tmp_path / "talk.eaf").read_text()
    assert 'RELATIVE_MEDIA_URL="./talk.wav"' in draft
    (tmp_path / "talk.eaf").write_text(draft + "<!-- mine -->")
    combo_command("transcribe", *settings, "overwrite=true", fails=True)  # It is a file to fill.
    combo_command("transcribe", *settings, "fill=false", fails=True)
    combo_command("transcribe", *settings, "fill=false", "overwrite=true")
    assert copies_of(tmp_path, "talk.eaf") == [f"{draft}<!-- mine -->".encode()]
    checked = combo_command("check", "corpus=folder", f"corpus.root={tmp_path}")
    assert "combo-backups" not in checked.stdout


def test_check_and_fuse_replace_neither_a_lexicon_nor_an_input(combo_command, demo_root, tmp_path):
    (lexicon := tmp_path / "lexicon.txt").write_text("mine m\n")
    combo_command("check", f"corpus.root={demo_root}", f"out={tmp_path}", fails=True)
    assert lexicon.read_text() == "mine m\n" and not (tmp_path / "train").exists()

    for name in "ab":
        (tmp_path / f"{name}.ctm").write_text(f"u 1 0 1 {name}\n")
    fuse = ["fuse", f"inputs=[{tmp_path}/a.ctm,{tmp_path}/b.ctm]"]
    for name in ("b.ctm", "lexicon.txt"):
        combo_command(*fuse, f"out={tmp_path / name}", fails=True)
    combo_command(*fuse, f"out={tmp_path}/b.ctm", "overwrite=true", fails=True)
    assert (tmp_path / "b.ctm").read_text() == "u 1 0 1 b\n"
    for _ in range(2):
        combo_command(*fuse, f"out={tmp_path}/fused.ctm")


@pytest.mark.parametrize("verb", ["graph", "restructure"])
def test_a_new_checkpoint_takes_the_place_of_no_other(combo_command, demo_copy, tmp_path, verb):
    (tmp_path / "words.txt").write_text("bats\n")
    setting = f"lexicon={tmp_path}/words.txt" if verb == "graph" else "gaussians=500"
    command = [verb, f"checkpoint={demo_copy}/systems/lda", setting]
    other = shutil.copytree(DATA / "single", tmp_path / "other")
    words = combo.load(other).vocabulary.words
    combo_command(*command, f"out={other}", fails=True)
    combo_command(*command, f"out={demo_copy}/systems/sat", fails=True)
    combo_command(*command, f"out={demo_copy}", "overwrite=true", fails=True)
    assert combo.load(other).vocabulary.words == words
    combo_command(*command, f"out={other}", "overwrite=true")
    (backup,) = other.glob("combo-backups/*")
    assert combo.load(backup).vocabulary.words == words != combo.load(other).vocabulary.words


def test_python_saves_into_no_run_and_over_no_corrected_guesses(demo_copy, tmp_path):
    system, guesses = combo.load(DATA / "single"), tmp_path / "guesses.txt"
    with pytest.raises(combo.ComboError, match="holds a training run"):
        system.save(demo_copy)
    guesses.write_text("ba y y\n")
    with pytest.raises(combo.ComboError, match="is an input"):
        combo.rebuild_graph(system, lexicon=guesses, guesses=guesses)
    assert guesses.read_text() == "ba y y\n"


def test_eval_keeps_another_system_s_hypotheses(on_demo, tmp_path):
    for _ in range(2):
        on_demo("eval", "mono", tmp_path)
    first = (tmp_path / "dev.hyp").read_bytes()
    assert "another command" in on_demo("eval", "sat", tmp_path, fails=True).stderr
    assert (tmp_path / "dev.hyp").read_bytes() == first
    on_demo("eval", "sat", tmp_path, "overwrite=true")
    assert copies_of(tmp_path, "dev.hyp") == [first]
    assert list(results(tmp_path)["systems"]) == ["mono", "sat"]


def test_eval_of_a_run_s_folder_is_one_command_whichever_system_is_best(
    combo_command, demo_copy, demo_root, tmp_path
):
    command = ["eval", f"checkpoint={demo_copy}", f"corpus.root={demo_root}", f"out={tmp_path}/e"]
    combo_command(*command)
    shutil.rmtree(find_checkpoint(demo_copy))
    combo_command(*command)
    assert len(results(tmp_path / "e")["systems"]) == 2 and copies_of(tmp_path / "e", "test.ctm")


def test_eval_into_a_run_changes_neither_its_figures_nor_its_best_system(on_demo, demo_copy):
    before, best = results(demo_copy)["systems"], find_checkpoint(demo_copy)
    on_demo("eval", best.name, demo_copy)
    after = results(demo_copy)["systems"]
    assert after.pop(f"{best.name}-2") and after == before
    assert find_checkpoint(demo_copy) == best


def test_each_job_of_a_sweep_keeps_its_systems_and_all_share_the_cache(train_quickly, demo_copy):
    sweep = ["seed=0,1", "method.systems=[mono]", "hydra.verbose=combo", "--multirun"]
    log = train_quickly(demo_copy, *sweep).stderr
    jobs = [demo_copy / f"seed-{seed}" for seed in (0, 1)]
    assert [run["seed"] for job in jobs for run in results(job)["runs"].values()] == [0, 1]
    assert len({(find_checkpoint(job) / "system.json").read_text() for job in jobs}) == 2
    assert "Making train-mfcc" not in log and not list(demo_copy.glob("*/cache"))


def test_a_second_corpus_is_the_one_that_its_folder_means_and_the_first_is_kept(
    train_quickly, demo_copy, demo_root, tmp_path
):
    root = shutil.copytree(demo_root, tmp_path / "second")
    for name, other in [("dev", "spare"), ("test", "dev"), ("spare", "test")]:
        (root / name).rename(root / other)
    first = results(demo_copy)["systems"]["mono"]
    advice = train_quickly(demo_copy, "method.systems=[mono]", root=root).stderr
    assert find_checkpoint(demo_copy).name == "mono" and "systems/mono, the best" in advice
    assert "sat (earlier corpus)" in (demo_copy / "report.html").read_text()
    (backup,) = demo_copy.glob("combo-backups/*")
    assert find_checkpoint(backup).name == "mono" and combo.load(backup)
    assert results(backup)["systems"]["mono"] == first != results(demo_copy)["systems"]["mono"]


def test_a_run_replaces_no_checkpoint_that_was_fine_tuned_in_place(train_quickly, demo_copy):
    system = combo.load(folder := demo_copy / "systems" / "mono")
    system.emissions.means.data += 1
    system.save(folder)
    tuned = (folder / "system.json").read_text()
    with pytest.raises(AssertionError, match="has been changed"):
        train_quickly(demo_copy, "method.systems=[mono]")
    assert (folder / "system.json").read_text() == tuned


def test_a_run_of_an_older_combo_goes_on_and_loses_nothing(train_quickly, demo_copy):
    shutil.rmtree(demo_copy / ".combo")
    folder = demo_copy / "systems" / "mono"
    for path in (demo_copy / "hypotheses" / "mono").iterdir():
        path.rename(folder / path.name)
    (folder / "notes.txt").write_text("mine")
    (demo_copy / "report.html").write_text("perhaps edited")
    train_quickly(demo_copy, "method.systems=[mono]")
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".safetensors", ".txt"]
    assert copies_of(demo_copy, "report.html") == [b"perhaps edited"]
    assert copies_of(demo_copy, "systems/mono/test.stm")


def test_a_checkpoint_holds_no_transcript_speaker_or_path(demo_run, demo_root):
    speakers = [path.name for path in demo_root.glob("*/*") if len(path.name) > 3]
    sentences = [path.read_text().strip() for path in demo_root.glob("*/*/*.txt")]
    held = b"".join(path.read_bytes() for path in (demo_run / "systems" / "sat").iterdir())
    private = [*speakers, *sentences, str(demo_root.parent.parent)]
    assert len(private) > 100 and not [text for text in private if text.encode() in held]
