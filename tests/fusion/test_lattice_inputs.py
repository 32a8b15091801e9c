import math

import pytest

from combo import ComboError
from combo.cli.fuse import run as run_fuse
from combo.config.fusion import FileFusionConfig


def slf(first, second, end=1.0):
    """Return a lattice of two slots of competing words with these posteriors."""
    links = [(0, 1, *item) for item in first.items()] + [(1, 2, *item) for item in second.items()]
    lines = ["UTTERANCE=u", f"N=3 L={len(links)}", "I=0 t=0", "I=1 t=0.5", f"I=2 t={end}"]
    lines += [f"J={j} S={s} E={e} W={w} a={math.log(p)}" for j, (s, e, w, p) in enumerate(links)]
    return "\n".join(lines)


def fused(tmp_path, files, out="out.ctm", **settings):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    inputs = [str(tmp_path / name) for name in files]
    run_fuse(FileFusionConfig(inputs=inputs, out=str(tmp_path / out), **settings))
    return [line.split() for line in (tmp_path / out).read_text().splitlines()]


@pytest.mark.parametrize("fusion", ["union", "consensus", "frame_wer", "nbest_rover"])
def test_each_recogniser_wins_where_it_is_surer(tmp_path, fusion):
    files = {"a.slf": slf({"one": 0.9, "won": 0.1}, {"too": 0.6, "two": 0.4})}
    files["b.slf"] = slf({"ONE": 0.4, "won": 0.6}, {"two": 1.0}, end=1.02)
    lines = fused(tmp_path, files, fusion=fusion, posterior_scale=1.0)
    assert [line[4] for line in lines] == ["one", "two"]
    assert [float(line[5]) for line in lines] == pytest.approx([0.65, 0.7], abs=0.01)
    lines = fused(tmp_path, files, fusion=fusion, system_weights=[1, 20])
    assert [line[4] for line in lines] == ["won", "two"]


def test_n_best_lists_can_elect_a_sentence_that_none_of_them_holds(tmp_path, caplog):
    files = {"a.nbest": "u -1 a x c\nu -1.1 y b c [noise]\nv 0 alone\n"}
    files["b.nbest"] = "u -51.2 a b\nu -51 a b z d\n"
    lines = fused(tmp_path, files, "out.hyp", fusion="nbest_rover", system_weights=[1.1, 1])
    assert lines == [["u", "a", "b", "c"], ["v", "alone"]]
    assert "b.nbest lacks" in caplog.text
    with pytest.raises(ComboError, match=r"b\.nbest:1: the log score"):
        fused(tmp_path, files | {"b.nbest": "u a b\n"}, "out.hyp", fusion="nbest_rover")


def test_lattices_and_n_best_lists_vote_on_letters_together(tmp_path):
    files = {
        "a.slf": slf({"kawsey": 0.55, "kawsay": 0.45}, {"mi": 1.0}),
        "b.nbest": "u 0 gawsay mi",
    }
    lines = fused(tmp_path, files, "out.hyp", fusion="letter_vote", system_weights=[2, 1])
    assert lines == [["u", "kawsay", "mi"]]


def test_n_best_words_are_one_however_they_are_composed_and_an_empty_list_is_refused(tmp_path):
    files = {"a.nbest": "u 0 cafe\u0301\n", "b.nbest": "u 0 Caf\u00e9\n"}
    assert fused(tmp_path, files, "out.hyp", fusion="nbest_rover") == [["u", "caf\u00e9"]]
    with pytest.raises(ComboError, match=r"b\.nbest.*empty"):
        fused(tmp_path, files | {"b.nbest": ""}, "out.hyp", fusion="nbest_rover")


@pytest.mark.parametrize(
    ("inputs", "settings", "message"),
    [
        ("a.nbest b.nbest", {"fusion": "nbest_rover"}, "no times"),
        ("a.nbest b.slf", {"fusion": "union"}, "needs fusion=nbest_rover"),
        ("a.slf b.slf", {}, "reads CTM files"),
        ("a.slf b.slf", {"fusion": "union", "nbest": 5}, "nbest cannot be set"),
        ("a.slf b.slf", {"fusion": "union", "lm_weights": [9]}, "for each of the inputs"),
        ("a.ctm b.slf", {"fusion": "letter_vote"}, "reads CTM files"),
        ("a.ctm b.ctm c.ctm", {"system_weights": [1, 2, 3]}, "cannot be set with fusion=rover"),
    ],
)
def test_settings_that_nothing_would_read_are_refused(inputs, settings, message):
    with pytest.raises(ComboError, match=message):
        FileFusionConfig(inputs=inputs.split(), out="out.ctm", **settings)


@pytest.mark.parametrize("fusion", ["union", "consensus", "frame_wer"])
def test_words_that_differ_in_case_pool_their_votes_unless_it_is_kept(tmp_path, fusion):
    files = {name: slf({"Sana": 0.3, "sana": 0.3, "x": 0.4}, {"y": 1}) for name in ("a", "b")}
    assert fused(tmp_path, files, fusion=fusion)[0][4] == "Sana"
    assert fused(tmp_path, files, fusion=fusion, case="keep")[0][4] == "x"
