import gzip
import math

import numpy as np
import pytest

from combo import ComboError
from combo.cli.fuse import run as run_fuse
from combo.config.fusion import FileFusionConfig
from combo.outputs.lattices import WordTable, read_lattices, write_lattices
from combo.search.lattice import Lattice, Weights
from tests import tiny
from tests.papers.test_word_graph import Recogniser

# Words on nodes, long field names, base 10, and nodes out of order, as HTK may write them.
SLF = r"""# a comment
VERSION=1.0
UTTERANCE=call
lmscale=2.0 wdpenalty=-1.0 base=10
NODES=5 LINKS=5
I=4 time=0.00 W=!NULL
I=1 t=0.10 W=<s>
I=2 t=0.50 W=caf\303\251 v=1
I=3 t=0.50 W=\'tis
I=0 t=0.60 W=</s>
J=0 S=4 E=1 a=-1.0 l=0
J=1 START=1 END=2 acoustic=-10.0 language=-1.0
J=2 S=1 E=3 a=-8.0 l=-3.0
J=3 S=2 E=0 a=-1 l=-0.5
J=4 S=3 E=0 a=-1 l=-0.5
"""
KALDI = """call
0\t1\t0\t1.5,10,4_4_7
1\t2\t7\t2,30,8_9
1\t2\t8\t1,50,8_9
2\t0.5,5,3

other
0\t1\t8
1

"""


def read(path, text=None):
    if text is not None:
        path.write_text(text, encoding="utf-8")
    table = WordTable()
    found = read_lattices(path, table, 0.01)
    return {name: scored_paths(*scored, table.words) for name, scored in found.items()}


def scored_paths(lattice, weights, words):
    scores, found = lattice.weighted(weights), {}
    for path in tiny.paths(lattice):
        spoken = [arc for arc in path if lattice.labels[arc] > 0]
        key = tuple((words[lattice.labels[a]], lattice.starts[a], lattice.ends[a]) for a in spoken)
        found[key] = max(found.get(key, -np.inf), scores[path].sum())
    return found


def test_an_htk_lattice_reads_with_its_own_weights(tmp_path):
    expected = {(("café", 10, 50),): -8.0, (("'tis", 10, 50),): -9.0}
    expected = {words: score * math.log(10) for words, score in expected.items()}
    assert read(tmp_path / "a.slf", SLF)["call"] == pytest.approx(expected)
    (tmp_path / "b.lat.gz").write_bytes(gzip.compress(SLF.replace("UTTERANCE=call\n", "").encode()))
    (tmp_path / "a.slf").write_text(SLF + SLF.replace("=call", '="two words"'))
    assert set(read(tmp_path)) == {"call", "two words", "b"}


def test_a_kaldi_lattice_reads_with_the_words_beside_it(tmp_path):
    text = KALDI.replace("0\t1\t8\n", "0\t1\t8\t0,0,1\n")
    with pytest.raises(ComboError, match=r"needs .*words\.txt"):
        read(tmp_path / "lat.txt", text)
    (tmp_path / "words.txt").write_text("<eps> 0\nyes 7\nno 8\n")
    expected = {(("yes", 3, 5),): -8.5, (("no", 3, 5),): -9.5}
    assert read(tmp_path / "lat.txt") == {
        "call": pytest.approx(expected),
        "other": {(("no", 0, 1),): 0},
    }
    with pytest.raises(ComboError, match=r"lat\.txt:7: no does not end .*lattice-align-words"):
        read(tmp_path / "lat.txt", KALDI)


@pytest.mark.parametrize("kind", ["slf", "kaldi"])
def test_lattices_read_back_as_they_were_written(random, tmp_path, kind):
    words, weights = ["<eps>", "<unk>", "'a", "é\\b", '"x"', "7=ж"], Weights(10.0, 0.5)
    lattices = {name: Recogniser(random, 1).lattice(3.0) for name in ("../a", "B", "b", "1")}
    lattices["silent"] = Lattice.empty()
    write_lattices(tmp_path / "out", kind, lattices, weights, words, 0.01)
    found = read(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"] and found.keys() == lattices.keys()
    for name, lattice in lattices.items():
        assert found[name] == pytest.approx(scored_paths(lattice, weights, words), abs=2e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("J=4 S=3 E=0 a=-1 l=-0.5\n", "", "L=5, but there are 4 links"),
        ("S=3 E=0", "S=3 E=9", r"a.slf:15: the link names a node"),
        ("S=3 E=0", "S=3 E=1", "cycle"),
        ("a=-8.0", "a=nan", r"a.slf:13: a= must be a number"),
        ("t=0.50 W=caf", "t=0.05 W=caf", "does not end after it starts"),
        ("t=0.10 ", "", "t= must be a number"),
        ("lmscale=2.0", "lmscale=0", "must be above 0"),
    ],
)
def test_a_broken_lattice_is_refused_by_place_and_cause(tmp_path, old, new, message):
    with pytest.raises(ComboError, match=message):
        read(tmp_path / "a.slf", SLF.replace(old, new))


@pytest.mark.parametrize("text", [SLF, KALDI.replace("\t8\n", "\t8\t0,0,1\n")])
def test_any_damage_gives_a_result_or_combo_s_own_error(random, tmp_path, text):
    (tmp_path / "words.txt").write_text("<eps> 0\nyes 7\nno 8\n")
    pieces, outcomes = [*'=,_ \n-0129.\\"', "1e99", "²", "I=", "N=0 L=0\n"], set()
    (tmp_path / "good.lat").write_text(text)
    inputs = [str(tmp_path / name) for name in ("bad.lat", "good.lat")]
    for trial in range(400):
        place, piece = random.integers(len(text)), pieces[random.integers(len(pieces))]
        damaged = text[:place] + piece + text[place + random.integers(4) :]
        (tmp_path / "bad.lat").write_text(damaged, encoding="utf-8")
        fusion = ("union", "consensus", "frame_wer", "nbest_rover")[trial % 4]
        try:
            run_fuse(FileFusionConfig(inputs=inputs, out=str(tmp_path / "o"), fusion=fusion))
            outcomes.add("read")
        except ComboError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


SPHINX = """# Lattice generated by PocketSphinx
VERSION=1.0
start=3
end=0
N=4\tL=3
I=0\tt=0.90\tW=!SENT_END\tv=1
I=1\tt=0.50\tW=two\tv=1
I=2\tt=0.10\tW=one\tv=1
I=3\tt=0.00\tW=!SENT_START\tv=1
J=0\tS=1\tE=0\ta=-3.0\tp=1
J=1\tS=2\tE=1\ta=-2.0\tp=1
J=2\tS=3\tE=2\ta=-1.0\tp=1
"""


@pytest.mark.parametrize("text", [SPHINX, SPHINX.partition("\n")[2]])
def test_words_on_their_start_nodes_get_their_own_times(tmp_path, caplog, text):
    assert read(tmp_path / "a.slf", text) == {"a": {(("one", 10, 50), ("two", 50, 90)): -6}}
    assert "no LM scores" in caplog.text
    (words,) = read(tmp_path / "a.slf", text.replace("!SENT_END", "three"))["a"]
    assert words[-1] == ("three", 90, 91)


def test_node_times_overrides_what_the_file_suggests(tmp_path):
    (tmp_path / "a.slf").write_text(SPHINX)
    table = WordTable()
    found = read_lattices(tmp_path / "a.slf", table, 0.01, node_times="end")
    assert list(scored_paths(*found["a"], table.words)) == [(("one", 0, 10), ("two", 10, 50))]


def test_a_lattice_without_lmscale_scores_as_its_kaldi_text_does(tmp_path, caplog):
    kaldi = "u\n0 1 yes 2,30,8_9\n0 1 no 5,20,8_9\n1\n"
    slf = "VERSION=1.1\nUTTERANCE=u\nN=2 L=2\nI=0 t=0.00\nI=1 t=0.02\n"
    slf += "J=0 S=0 E=1 W=yes v=0.0 a=-30 l=-2\nJ=1 S=0 E=1 W=no v=0.0 a=-20 l=-5\n"
    assert read(tmp_path / "u.slf", slf) == read(tmp_path / "u.lat", kaldi)
    assert not caplog.text
