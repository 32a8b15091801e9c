import random
import shutil
import subprocess

import pytest

from combo.cli.fuse import run as run_fuse
from combo.common.errors import ComboError
from combo.config.fusion import FileFusionConfig, RoverConfig
from combo.fusion import rover as alignment
from combo.fusion.rover import rover
from combo.language.spelling import Spelling
from combo.scoring.ctm import read_ctm
from combo.scoring.hypotheses import Hypothesis, Word, format_ctm, without_overlaps

SCTK_METHODS = {"frequency": "meth1", "average": "meth1", "maximum": "maxconf", "share": "avgconf"}


def said(text, confidence=None):
    return Hypothesis(tuple(Word(w, i, i + 1, confidence) for i, w in enumerate(text.split())))


def misheard(truth, chance, rate):
    """Return the (word, start) pairs of ``truth``, with errors of each kind."""
    words = []
    for text, start in truth:
        if chance.random() > rate:
            text = chance.choice("abcdef") if chance.random() < rate else text
            words.append(Word(text, start, start + 0.25, chance.uniform(0.05, 1)))
        if chance.random() < rate:
            words.append(Word(chance.choice("abcdef"), start + 0.25, start + 0.5, chance.random()))
    return Hypothesis(tuple(words))


@pytest.mark.skipif(not shutil.which("sctk"), reason="NIST's sctk is not installed")
@pytest.mark.parametrize("vote", SCTK_METHODS)
@pytest.mark.parametrize("count", [2, 3, 5])
def test_files_fuse_to_the_words_of_sctk_rover(tmp_path, vote, count):
    chance, inputs = random.Random(0), [{} for _ in range(count)]
    for number in range(200):
        truth = [(chance.choice("abcdef"), i / 2) for i in range(chance.randint(6, 12))]
        silent = chance.randrange(2 * count)
        for index, hypotheses in enumerate(inputs):
            words = misheard(truth, chance, 0.2).words
            if number % 4 == 0:  # with a pause, at which both programs cut
                later = misheard([(text, start + 10) for text, start in truth], chance, 0.2).words
                words = (Word("a", 0, 0, 1), *words, *later, Word("a", 16, 16.25, 1))
            elif index == silent:
                words = ()
            else:
                words = without_overlaps([word._replace(end=9) for word in words])
            hypotheses[f"u{number:03}"] = Hypothesis(words)
    # sctk needs every id in every file, so its copies have a null word for an empty hypothesis.
    null, command = Word("@", 0, 99, 0.625), ["sctk", "rover"]
    for number, hypotheses in enumerate(inputs):
        hypotheses["z"] = said("a b", 1.0)
        (tmp_path / f"{number}.ctm").write_text(format_ctm(hypotheses))
        padded = {key: Hypothesis(value.words or (null,)) for key, value in hypotheses.items()}
        (tmp_path / f"padded{number}.ctm").write_text(format_ctm(padded))
        command += ["-h", f"padded{number}.ctm", "ctm"]
    settings = {} if vote == "frequency" else {"alpha": 0.3, "null_confidence": 0.625}
    command += [
        "-o",
        "sctk.ctm",
        "-m",
        SCTK_METHODS[vote],
        *["-a", "0.3", "-c", "0.625"] * len(settings),
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    paths = [str(tmp_path / f"{number}.ctm") for number in range(count)]
    run_fuse(FileFusionConfig(vote, **settings, inputs=paths, out=str(tmp_path / "out.ctm")))

    def words_in(name):
        return [line.split()[::4] for line in (tmp_path / name).read_text().splitlines()]

    assert words_in("out.ctm") == words_in("sctk.ctm")
    assert len(words_in("out.ctm")) > 1000


def test_the_majority_mends_each_input_and_gives_times_and_confidences():
    fused = rover([said("A x c"), said("a b c d"), said("y b c")], RoverConfig())
    assert fused.words == (("A", 0, 1, 2 / 3), ("b", 1, 2, 2 / 3), ("c", 2, 3, 1))


def test_a_sure_minority_wins_only_by_confidence():
    inputs = [said("a", 0.2), said("a", 0.3), said("b", 0.9)]
    assert rover(inputs, RoverConfig()).text == "a"
    assert rover(inputs, RoverConfig("maximum", 0.0)).words == (("b", 0, 1, 0.9),)
    with pytest.raises(ComboError, match="needs a confidence"):
        rover([*inputs, said("b")], RoverConfig("average"))


def test_one_input_or_no_words_pass_through():
    assert rover([said("a b", 1.0)], RoverConfig()) == said("a b", 1.0)
    assert rover([said(""), said("")], RoverConfig("share")) == said("")


def test_a_long_recording_without_pauses_fuses_in_pieces_as_it_would_whole(monkeypatch):
    chance = random.Random(0)
    truth = [(f"w{chance.randrange(500)}", i / 2) for i in range(1500)]
    inputs = [misheard(truth, chance, 0.05) for _ in range(3)]
    inputs[0] = Hypothesis(tuple(Word(text, start, start + 0.25) for text, start in truth))
    in_pieces = rover(inputs, RoverConfig())
    monkeypatch.setattr(alignment, "_PIECE_ITEMS", 10**6)
    assert in_pieces == rover(inputs, RoverConfig())


def test_fused_words_read_back_in_their_order_when_the_inputs_disagree_on_times(tmp_path):
    late = Hypothesis((Word("a", 0.9, 1.0),))
    early = Hypothesis((Word("a", 0.0, 0.1), Word("b", 0.1, 0.2)))
    (tmp_path / "ctm").write_text(format_ctm({"u": rover([early, early, late], RoverConfig())}))
    assert read_ctm(tmp_path / "ctm")["u", "1"].text == "a b"


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["u 0 0 1 x", "u A 0 1 y", "u 1 0 1 y"], "u 0 0.000 1.000 y 0.667\n"),
        (
            ["u B 0 1 y\nu A 0 1 x", "u 1 0 1 x\nu 2 0 1 y", ""],
            "u A 0.000 1.000 x 0.667\nu B 0.000 1.000 y 0.667\n",
        ),
    ],
)
def test_channels_are_matched_across_naming_habits(tmp_path, texts, expected):
    paths = [tmp_path / f"{number}.ctm" for number in range(3)]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    run_fuse(FileFusionConfig(inputs=list(map(str, paths)), out=str(tmp_path / "out")))
    assert (tmp_path / "out").read_text() == expected


@pytest.mark.parametrize(
    "settings",
    [
        {"vote": "most"},
        {"alpha": 0.2},
        {"vote": "frequency", "alpha": 0.2},
        {"vote": "average", "null_confidence": 2},
        {"vote": "average", "word_cost": 2},
        {"lm_weights": [9, 9]},
        {"fusion": "x"},
    ],
)
def test_a_setting_that_is_wrong_or_would_be_ignored_is_refused(settings):
    with pytest.raises(ComboError, match=list(settings)[-1]):
        FileFusionConfig(inputs=["a", "b"], out="c", **settings)


@pytest.mark.parametrize(
    ("votes", "spelling", "winner"),
    [
        ("x Sana sana", Spelling(), "Sana"),
        ("x Sana sana", Spelling(case="keep"), "x"),
        ("x SIR sır", Spelling(language="tr"), "SIR"),
        ("x tʼal t'al", Spelling(), "x"),
    ],
)
def test_the_spelling_rule_says_which_votes_are_for_one_word(votes, spelling, winner):
    hypotheses = [Hypothesis((Word(text, 0, 1),)) for text in votes.split()]
    assert rover(hypotheses, RoverConfig(), spelling).text == winner
