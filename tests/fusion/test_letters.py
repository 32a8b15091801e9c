"""The vote on letters, against the risk of every string that could win."""

import itertools

import pytest
from rapidfuzz.distance import Levenshtein

from combo.cli.fuse import run as run_fuse
from combo.config.fusion import FileFusionConfig
from combo.fusion.letters import LetterNetwork
from combo.language.spelling import DEFAULT_SPELLING, Spelling
from combo.scoring.hypotheses import Word


def said(text, confidence=None):
    return [Word(word, index, index + 1, confidence) for index, word in enumerate(text.split())]


def vote(*lists, word_cost=0.5, null_confidence=0.7, spelling=DEFAULT_SPELLING):
    """Each list is one sentence's words, or maps texts to their probabilities."""
    lists = [
        [(said(text), mass) for text, mass in own.items()]
        if isinstance(own, dict)
        else [(own, 1.0)]
        for own in lists
    ]
    shares = [1 / len(lists)] * len(lists)
    return LetterNetwork(lists, spelling).consensus(shares, word_cost, null_confidence)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["kawsey mi", "kausay mi", "gawsay mi"], "kawsay mi"),
        (["kawsa kunchi", "kawsakunchig", "kausakunchik", "kaw sakunchik"], "kawsakunchik"),
        (["ñukawasi", "nuka wasi", "ñuka wasy"], "ñuka wasi"),
        (["KAWSEY", "KAUSAY", "GAWSAY"], "KAWSAY"),
        (["x Sana", "x sana y", "x SANA y"], "x Sana y"),
        (["", "a b", "a b"], "a b"),
        (["a b", "", ""], ""),
        (["", "", ""], ""),
    ],
)
def test_recognisers_mend_each_other_s_letters_and_spaces(texts, expected):
    assert vote(*map(said, texts)).text == expected


def test_a_high_cost_of_words_keeps_to_those_that_were_proposed():
    assert vote(*map(said, ["kawsey", "kausay", "gawsay"]), word_cost=4).text == "kawsey"


def test_the_spelling_rule_says_which_letters_are_one():
    texts = list(map(said, ["sana", "Sana", "Sana"]))
    assert (vote(*texts).text, vote(*texts, spelling=Spelling(case="keep")).text) == (
        "sana",
        "Sana",
    )


def test_of_two_the_surer_wins_and_a_word_is_neither_doubled_nor_dropped():
    joined, split = said("kawsakunchik mi", 0.3), said("kawsa kunchik mi", 0.4)
    assert vote(joined, split).text == vote(split, joined).text == "kawsa kunchik mi"
    assert vote(said("a the b", 0.6), said("a b", 0.6)).text == "a b"
    assert vote(said("a b", 0.6), said("a the b", 0.8)).text == "a the b"


def test_everyone_s_second_choice_wins_with_the_weight_of_its_votes():
    (word,) = vote({"one": 0.6, "two": 0.4}, {"six": 0.55, "two": 0.45}, null_confidence=1).words
    assert (word.text, word.confidence) == ("two", pytest.approx(0.425))


def test_a_word_keeps_the_times_of_its_first_vote_and_a_split_shares_them():
    first = [Word("abcd", 1.0, 2.0), Word("x", 2.5, 3.0)]
    second = [Word("ab", 1.1, 1.5), Word("cd", 1.6, 2.1), Word("x", 2.4, 3.1)]
    assert [word[:3] for word in vote(first, second, second).words] == [
        ("ab", 1.1, 1.5),
        ("cd", 1.6, 2.1),
        ("x", 2.5, 3.0),
    ]
    (mended,) = vote(*([Word(text, 1.0, 2.0)] for text in ("abx", "axc", "xbc"))).words
    assert mended[:3] == ("abc", 1.0, 2.0)


def test_one_word_is_never_riskier_than_a_proposal_and_is_mostly_the_best_string(random):
    strings = [
        "".join(letters)
        for size in range(1, 6)
        for letters in itertools.product("abc", repeat=size)
    ]
    optimal = 0
    for _ in range(60):
        texts = list(dict.fromkeys("".join(random.choice([*"abc"], 4)) for _ in range(4)))
        masses = dict(zip(texts, random.dirichlet([5] * len(texts)), strict=True))
        risks = {
            string: sum(mass * Levenshtein.distance(string, text) for text, mass in masses.items())
            for string in strings
        }
        found = risks[vote(masses, word_cost=0).text]
        assert found <= min(risks[text] for text in texts) + 1e-9
        optimal += found <= min(risks.values()) + 1e-9
    assert optimal >= 50


def test_any_sentences_give_words_in_order_and_a_majority_gets_its_own(random):
    def sentence():
        words = (
            "".join(random.choice([*"ab"], random.integers(1, 4)))
            for _ in range(random.integers(5))
        )
        return said(" ".join(words))

    for _ in range(300):
        sentences = [sentence() for _ in range(4)]
        times = [time for word in vote(*sentences).words for time in word[1:3]]
        assert times == sorted(times) and all(0 <= time <= 4 for time in times)
        pivot, majority = sentences[:2]
        assert vote(pivot, majority, majority).text == " ".join(word.text for word in majority)


def fused(tmp_path, texts, **settings):
    paths = [tmp_path / f"{number}.ctm" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    run_fuse(FileFusionConfig(inputs=list(map(str, paths)), out=str(tmp_path / "out"), **settings))
    return " ".join(line.split()[4] for line in (tmp_path / "out").read_text().splitlines())


def test_two_files_vote_by_their_confidences_unless_they_lack_them(tmp_path, caplog):
    texts = ["u 1 0 1 one 0.9\nu 1 1 1 too 0.4", "u A 0 1 won 0.5\nu A 1 1 two 0.8"]
    assert fused(tmp_path, texts) == fused(tmp_path, texts, fusion="rover") == "one two"
    assert fused(tmp_path, texts, vote="frequency") == "one too"
    assert fused(tmp_path, texts, system_weights=[1, 3]) == "won two"
    assert "count alike" not in caplog.text
    bare = ["u 1 0 1 one\nu 1 1 1 too", "u 1 0 1 won -12.5\nu 1 1 1 two 80"]
    assert fused(tmp_path, bare) == fused(tmp_path, bare, fusion="rover") == "one too"
    assert caplog.text.count("count alike") == 2


def test_words_of_a_recording_are_not_matched_across_a_shared_pause(tmp_path):
    early = "r 1 0 1 a 0.9\nr 1 1 1 yes 0.9\nr 1 60 1 b 0.9"
    late = "r 1 0 1 a 0.9\nr 1 59 1 yes 0.9\nr 1 60 1 b 0.9"
    assert fused(tmp_path, [early, late]) == "a yes yes b"
