import pytest

from combo.common.errors import ComboError
from combo.config.topology import HmmConfig, Topology

BY_TARGET = "0 1 1\n1 1 1\n1 2 2\n2 2 2\n2 3 3\n3 3 3\n3 4 -1\n4\n"
BY_SOURCE = "0 0 0\n0 1 0\n1 1 1\n1 2 1\n2 2 2\n2 3 2\n3 4 -1\n4\n"
CHAIN = "0 1 0\n1 1 1\n1 2 -1\n2\n"


@pytest.fixture(params=["file", pytest.param("k2", marks=pytest.mark.k2)])
def fsa_of(request, tmp_path):
    """An FSA's text as a file, or as a ``k2.Fsa``."""

    def write(text):
        (tmp_path / "hmm.txt").write_text(text)
        return tmp_path / "hmm.txt"

    if request.param == "file":
        return write
    k2 = request.getfixturevalue("k2")
    return lambda text: k2.Fsa.from_str(
        "".join(f"{line} 0\n" for line in text.splitlines()[:-1]) + text.split()[-1]
    )


@pytest.mark.parametrize(
    ("text", "topology"),
    [
        (BY_TARGET, Topology()),
        (BY_SOURCE, Topology()),
        (CHAIN, Topology([[1, 2], [1, 2]], [0, 1])),
        ("0 1 7\n1 2 7\n2 2 7\n2 3 -1\n3\n", Topology([[1], [1, 2]], [0, 0])),
    ],
)
def test_an_fsa_gives_the_hmm_that_emits_as_it_does(fsa_of, text, topology):
    assert Topology.of(fsa_of(text)) == topology
    assert HmmConfig(speech=fsa_of(text)) == HmmConfig(speech=topology)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 0\n0 2 -1\n1 2 -1\n2\n", "of a frame or more"),
        ("0 1 0\n0 1 1\n1 2 -1\n2\n", "need one label"),
        ("0 1 0\n1 2 1\n1 3 -1\n2 2 1\n3\n", "state 2 needs an arc to a later state"),
        ("0 1 0\n1 4 -1\n2 3 1\n3 4 -1\n4\n", "no path from the start reaches state 3"),
    ],
)
def test_an_fsa_that_is_no_hmm_is_refused(fsa_of, text, cause):
    with pytest.raises(ComboError, match=cause):
        Topology.of(fsa_of(text))


def test_k2_s_own_topologies_and_epsilons_are_refused_with_the_cause(k2):
    with pytest.raises(ComboError, match="one phone's HMM"):
        Topology.of(k2.ctc_topo(3))
    fsa = k2.linear_fsa([1, 0])
    fsa.labels_sym = k2.SymbolTable.from_str("a 1")
    with pytest.raises(ComboError, match="remove_epsilon"):
        Topology.of(fsa)
    with pytest.raises(ComboError, match="FsaVec of 2"):
        Topology.of(k2.linear_fsa([[1], [2]]))


def test_a_file_in_the_settings_is_read_once_and_its_scores_are_reported(tmp_path, caplog):
    (file := tmp_path / "hmm.txt").write_text(CHAIN.replace("1 1 1", "1 1 1 -0.7"))
    config = HmmConfig(silence_fsa=str(file))
    assert config == HmmConfig(silence=Topology([[1, 2], [1, 2]], [0, 1]))
    assert "training estimates them (1): 1 to 1" in caplog.text
    with pytest.raises(ComboError, match="cannot go with another"):
        HmmConfig(speech=config.silence, speech_fsa=str(file))
    file.write_text("0 1 a\n")
    with pytest.raises(ComboError, match=r"hmm.txt:1: expected `SOURCE"):
        HmmConfig(speech_fsa=str(file))
