import random
import re
import shutil
import subprocess

import pytest

from combo.common.errors import ComboError
from combo.papers.word_graph import rank_mismatches
from combo.scoring import errors
from combo.scoring.errors import ErrorCounts, count_errors, score, scored_characters, scored_words


@pytest.mark.skipif(not shutil.which("sctk"), reason="NIST's sctk is not installed")
@pytest.mark.parametrize("in_a_band", [False, True])
def test_each_kind_of_error_is_counted_as_sclite_counts_it(tmp_path, monkeypatch, in_a_band):
    if in_a_band:
        monkeypatch.setattr(errors, "_MANY_PAIRS", 0)
    chance = random.Random(0)

    def sentence(words):
        return chance.choices(words, k=chance.randint(0, 14))

    pairs = [([], []), (["a"], []), ([], ["a"])]
    pairs += [(sentence(words), sentence(words)) for words in ["ab", "abcd", "abcdefgh"] * 1000]
    for side, name in enumerate(("ref", "hyp")):
        lines = (f"{' '.join(pair[side])} (s_{number})\n" for number, pair in enumerate(pairs))
        (tmp_path / name).write_text("".join(lines))
    command = "sctk sclite -r ref trn -h hyp trn -i spu_id -o pra stdout"
    output = subprocess.check_output(command.split(), cwd=tmp_path, text=True, timeout=60)
    rows = re.findall(r"id: \(s_(\d+)\)\nScores: \(#C #S #D #I\) \d+ (\d+) (\d+) (\d+)", output)
    assert len(rows) == len(pairs)
    for number, *expected in (map(int, row) for row in rows):
        reference, hypothesis = pairs[number]
        assert count_errors(reference, hypothesis) == ErrorCounts(len(reference), *expected)


@pytest.mark.parametrize("words", ["ab", "abcdefghijklmnop"])
@pytest.mark.parametrize("changes", [0, 3, 30, 300])
def test_a_band_gives_the_counts_of_the_whole_table(monkeypatch, words, changes):
    chance, pairs = random.Random(changes), []
    for _ in range(20):
        reference = chance.choices(words, k=1000)
        hypothesis = list(reference)
        for _ in range(changes):  # some of which lose or add a long stretch
            start = chance.randrange(len(hypothesis) + 1)
            lost, added = chance.choices([0, 1, 2, 200], [4, 8, 2, 1], k=2)
            hypothesis[start : start + lost] = chance.choices(words, k=added)
        pairs.append((reference, hypothesis))
    monkeypatch.setattr(errors, "_MANY_PAIRS", 10**18)
    expected = [count_errors(*pair) for pair in pairs]
    monkeypatch.setattr(errors, "_MANY_PAIRS", 0)
    assert [count_errors(*pair) for pair in pairs] == expected


def test_a_hundred_thousand_words_never_fill_the_whole_table(monkeypatch):
    monkeypatch.delattr(errors, "_cheapest_alignment")
    reference = [str(number) for number in range(100_000)]
    hypothesis = [word if int(word) % 100 else "x" for word in reference[:-10]]
    assert count_errors(reference, hypothesis) == ErrorCounts(100_000, 1000, 10, 0)


def test_spaces_are_characters_except_beside_an_unspaced_script():
    assert scored_characters(["我", "用", "new", "york", "的", "地图"]) == "我用new york的地图"
    assert scored_characters(["나는", "간다"]) == "나는 간다"


def test_counts_add_and_give_a_percentage():
    total = ErrorCounts(6, 1, 0, 2) + ErrorCounts(2, 0, 1, 0)
    assert total.as_dict() == {"wer": 50.0, "errors": 4, "words": 8, "sub": 1, "del": 1, "ins": 2}


def test_an_empty_reference_has_a_finite_rate():
    assert [count_errors([], words).wer for words in ([], ["a"])] == [0, 100]


def test_case_composition_and_markers_are_no_errors():
    words = ["<s>", "CAFE\u0301", "<UNK>", "[noise]", "!SIL", "हैं"]
    assert scored_words(words) == ["café", "हैं"]
    assert score({"a": words}, {"a": ["Café", "हूं"]}) == ErrorCounts(2, 1, 0, 0)


def test_a_missing_hypothesis_counts_as_deletions_with_a_warning(caplog):
    assert score({"a": ["x"], "lost": ["x", "y"]}, {"a": ["x"]}) == ErrorCounts(3, 0, 2, 0)
    assert "(1): lost" in caplog.text


def test_a_hypothesis_without_a_reference_is_refused():
    with pytest.raises(ComboError, match="stray"):
        score({"a": ["x"]}, {"a": ["x"], "stray": []})


def test_pairs_rank_by_their_share_of_differing_phones():
    systems = {
        "a": {"u": "kat", "v": "it"},
        "b": {"u": "kats", "v": "it"},
        "c": {"u": "dog", "v": ""},
    }
    assert rank_mismatches(systems) == [
        ("b", "c", 1200 / 9),
        ("a", "c", 125.0),
        ("a", "b", 200 / 11),
    ]
