"""Grammars as they are read, against a search of the file's own arcs."""

import itertools
import math

import pytest

from combo import ComboError
from combo.language.g2p import Pronouncer
from combo.language.grammar import read_grammar
from combo.language.spelling import Spelling
from tests.tiny import LEXICON, accepted, random_fsa


@pytest.fixture
def read(tmp_path):
    def sentences(text, longest=3):
        (tmp_path / "g.txt").write_text(text)
        arcs = read_grammar(tmp_path / "g.txt", None, Pronouncer(LEXICON, Spelling()))
        sources = {arc.source for arc in arcs if not arc.word and arc.target is not None}
        assert not any(arc.target in sources for arc in arcs if not arc.word)
        return accepted([(a.source, a.target, a.word, -a.score) for a in arcs], longest)

    return sentences


def test_each_line_is_a_phrase_in_the_spelling_of_the_lexicon(read):
    found = read("# commands\nA, bab!\na\na bab\n...\nba [noise]\n")
    assert found == {"a bab": 0, "a": 0, "ba <unk>": 0}


def test_a_json_list_gives_a_phrase_for_each_of_its_strings(read):
    assert read('["a", "a bab",\n "[unk]"]') == {"a": 0, "a bab": 0, "<unk>": 0}


def test_weights_epsilons_and_cycles_keep_their_meaning(read, random):
    for _ in range(30):
        arcs, text = random_fsa(random)
        assert read(text) == pytest.approx(accepted(arcs, 3))


@pytest.mark.parametrize(
    "text",
    [
        "7 3 a 0.5\n3 9 bab\n3 9 <eps> 1\n9 0.25\n",
        "7\t3\ta\ta\t0.5\n3\t9\tbab\tbab\n3\t9\t<eps>\t<eps>\t1\n9\t0.25\n",
        "0 1 <s> <s>\n1 2 A A .5\n2 3 bab bab\n2 3 #0 <eps> 1e0\n3 4 </s> </s> 0.25\n4\n",
        "0 1 a 0.5\n1 2 bab 0\n1 2 <eps> 1\n1 2 eh Infinity\n2 3 -1 0.25\n3\n",
    ],
    ids=["acceptor", "transducer", "Kaldi's G", "with k2's last arc"],
)
def test_the_forms_that_tools_print_are_one_grammar(read, text):
    assert read(text) == {"a bab": 0.75, "a": 1.75}


def test_lines_on_no_path_are_listed(read, caplog):
    assert read("0 1 a\n0 2 ab\n3 1 bab\n1\n") == {"a": 0}
    assert "on no path from the start to a final state (2): 2, 3" in caplog.text


def test_many_ways_into_one_list_of_words_do_not_copy_it(tmp_path):
    words = ["".join(letters) for letters in itertools.product("ab", repeat=6)]
    lines = [f"0 {n} {word}\n{n} 0 <eps> {math.log(2)}\n" for n, word in enumerate(words, 1)]
    (tmp_path / "g.txt").write_text("".join(lines) + "0\n")
    assert len(read_grammar(tmp_path / "g.txt", None, Pronouncer(LEXICON, Spelling()))) == 129


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "g.txt: the grammar holds no words"),
        ("a\nab бab\n", "g.txt:2: бab cannot be pronounced"),
        ("0 1 a\n1 2 бab\n2\n", "g.txt:2: бab cannot be pronounced"),
        ("0 1 a\n1 2 ab\n", "g.txt:2: the grammar has no final state"),
        ("0 1 a\n2\n", "g.txt:1: no path with a word"),
        ("0 1 <eps>\n1\n", "g.txt:1: no path with a word"),
        ("0 1 a\n1 x ab\n2\n", r"g.txt:2: expected `SOURCE TARGET WORD \[COST\]`"),
        ("0 1 a\n1 2 ab 1 2 3\n2\n", "g.txt:2: expected"),
        ("0 1 a\n1 2 ab heavy\n2\n", "g.txt:2: heavy is not a cost"),
        ("0 1 a nan\n1\n", "g.txt:1: nan is not a cost"),
        ("0 1 a 0,5\n1\n", "g.txt:1: 0,5 is not a cost"),
        ("0 1 a\n1 -Infinity\n", "g.txt:2: -Infinity is not a cost"),
        ("0 1 a a\n1 2 a ab\n2\n", "g.txt:2: the arc reads a and writes ab"),
        ("0 1 5 5\n1 2 7 7\n2\n", "g.txt:1: the labels are numbers"),
        ("0 1 a\n1 2 <eps> -1\n2 1 <eps>\n2\n", "g.txt:[23]: a cycle of epsilons"),
        ('{"phrases": ["a"]}', "g.txt: this is not a JSON list"),
        ("['a', 'bab']", "g.txt: this is not a JSON list"),
        ("#JSGF V1.0;\npublic <a> = a | ab;\n", "g.txt:1: this is a JSGF grammar"),
        ("\\data\\\nngram 1=3\n", "g.txt:1: this is an ARPA file"),
    ],
)
def test_an_unusable_grammar_is_refused_by_line(read, text, message):
    with pytest.raises(ComboError, match=message):
        read(text)
