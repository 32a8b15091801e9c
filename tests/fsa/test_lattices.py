"""Users' lattices, rescored and fused."""

import numpy as np
import pytest
import torch

import combo
from combo.fusion.fusions import FUSIONS
from combo.fusion.systems import FusedSystem
from combo.language.ngram import read_arpa
from combo.search.lattice import Weights
from tests import tiny
from tests.checkpoints.test_formats import DATA, SAMPLES

WORDS = ["<eps>", "bab", "EH", "a", "ba"]
ARPA = """\\data\\\nngram 1=6\nngram 2=2
\\1-grams:\n-99 <s> -0.2\n-0.7 </s>\n-2 <unk>\n-0.6 bab -0.4\n-0.9 eh -0.1\n-1.5 a
\\2-grams:\n-0.1 bab eh\n-0.3 <s> a\n\\end\\\n"""


@pytest.fixture
def system(device):
    system = combo.load(DATA / "single", device)
    system.rescoring_lm, system.weights = None, Weights(7.0, 0.4)
    return system


@pytest.fixture
def arpa(tmp_path):
    (tmp_path / "lm.arpa").write_text(ARPA)
    return tmp_path / "lm.arpa"


@pytest.fixture
def lattice_of(k2):
    """From arcs in k2's text form, whose labels are those of WORDS, and from attributes."""

    def make(text, frame_shift=None, **attributes):
        lines = text.split(";")
        lattice = k2.Fsa.from_str("\n".join([*lines, lines[-1].split()[1]]))
        lattice.labels_sym = k2.SymbolTable.from_str(
            "\n".join(f"{w} {n}" for n, w in enumerate(WORDS))
        )
        for name, values in attributes.items():
            kind = torch.float32 if "scores" in name else torch.int32
            setattr(lattice, name, torch.tensor(values, dtype=kind))
        if frame_shift is not None:
            lattice.frame_shift = frame_shift
        return lattice

    return make


def sentences(lattice):
    """Return the best score of each sentence, by enumeration."""
    from combo.graphs.fsa import Fsa

    arcs, best = Fsa(lattice.arcs.values().cpu().numpy()), {}
    for path in tiny.paths(arcs):
        text = " ".join(lattice.labels_sym[n] for n in arcs.labels[path].tolist() if n > 0)
        best[text] = max(best.get(text, -np.inf), arcs.scores[path].sum())
    return best


def best_scores(k2, lattices):
    vector = lattices if isinstance(lattices, k2.Fsa) else k2.create_fsa_vec([*lattices.values()])
    return vector.get_tot_scores(True, log_semiring=False).tolist()


def test_an_lm_s_exact_scores_replace_a_lattice_s_own(fsa, lattice_of, arpa, caplog):
    arcs = "0 1 1 -1;0 1 3 -2;1 2 2 -3;1 2 0 -4;1 2 4 -5;2 3 -1 0"
    original = lattice_of(arcs, lm_scores=[-0.5, -1, -2, 0, -1, 0])
    model, expected = read_arpa(arpa, []), {}
    for first, rest in [("bab", -0.5), ("a", -1)]:
        for word, known, score in [("EH", ["eh"], -1), ("", [], -4), ("ba", ["<unk>"], -4)]:
            expected[f"{first} {word}".strip()] = (
                rest + score + tiny.lm_score(model, [first, *known])
            )
    once = fsa.rescore_lm({"u": original}, arpa)
    assert sentences(once["u"]) == pytest.approx(expected, abs=1e-4)
    assert sentences(fsa.rescore_lm(once, arpa)["u"]) == pytest.approx(expected, abs=1e-4)
    assert "count as its unknown word (1): ba" in caplog.text


def test_k2_s_lattice_of_frames_becomes_the_system_s_lattice_of_words(k2, fsa, system, cuts, arpa):
    graph, dense = fsa.decoding_graph(system), fsa.dense_scores(system, cuts[:1])
    frames = k2.intersect_dense(k2.create_fsa_vec([graph]), dense, 1.0)
    native = fsa.lattices(system, cuts[:1])
    fused, expected = (fsa.fuse([lattices], "rover") for lattices in ({cuts[0].id: frames}, native))
    assert [word[:3] for word in fused[cuts[0].id].words] == [
        word[:3] for word in expected[cuts[0].id].words
    ]
    rescored = fsa.rescore_acoustics({cuts[0].id: frames}, system, cuts)
    assert best_scores(k2, rescored) == pytest.approx(best_scores(k2, native), abs=1e-2)


@pytest.mark.parametrize("folder", ["format-1/single", "format-2/subwords"])
def test_a_system_s_acoustic_scores_come_back_to_its_lattices(k2, fsa, cuts, best_words, folder):
    system = combo.load(SAMPLES / folder)
    system.weights = Weights(1 / system.config.pruning.acoustic_scale, -1.0)  # as it searches
    native = fsa.lattices(system, cuts)
    words, scores = best_words(native.values()), best_scores(k2, native)
    for lattice in native.values():
        lattice.scores = torch.randn(lattice.num_arcs)
        del lattice.acoustic_scores
    # The union adds epsilons.
    native = {name: k2.union(k2.create_fsa_vec([lattice])) for name, lattice in native.items()}
    again = fsa.rescore_acoustics(native, system, cuts)
    assert best_words(again.values()) == words
    assert best_scores(k2, again) == pytest.approx(scores, abs=1e-2)


def test_new_words_are_pronounced_and_lattices_that_cannot_fit_are_left_out(
    fsa, system, cuts, lattice_of, caplog
):
    roomy = lattice_of("0 1 4 0;1 2 -1 0", 0.04, starts=[0, 12], ends=[12, 12])
    tight = lattice_of("0 1 1 0;1 2 3 0;2 3 -1 0", starts=[0, 1, 37], ends=[1, 37, 37])
    rescored = fsa.rescore_acoustics({cuts[0].id: roomy, cuts[1].id: tight}, system, cuts)
    assert [list(sentences(lattice)) for lattice in rescored.values()] == [["ba"]]
    assert f"too short for the HMMs (1): {cuts[1].id}" in caplog.text
    with pytest.raises(combo.ComboError, match=r"(?s)lasts 0.37 s.*no cut has.*no times"):
        unsuitable = {cuts[0].id: tight, "x": tight, cuts[1].id: lattice_of("0 1 1 0;1 2 -1 0")}
        fsa.rescore_acoustics(unsuitable, system, cuts)


@pytest.mark.parametrize("fusion", FUSIONS)
def test_fusing_members_fsas_gives_what_their_fused_system_does(fsa, cuts, fusion):
    members = combo.load(DATA / "rover").members
    expected = FusedSystem(members, FUSIONS[fusion]()).transcribe_cuts(cuts)
    fused = fsa.fuse([fsa.lattices(member, cuts) for member in members], fusion)
    assert {name: hypothesis.text for name, hypothesis in fused.items()} == {
        name: hypothesis.text for name, hypothesis in expected.items()
    }


def test_words_that_differ_by_a_sharp_s_do_not_pool_their_votes(k2, fsa):
    def saying(word):
        lattice = k2.Fsa.from_str("0 1 1 0\n1 2 -1 0\n2")
        lattice.labels_sym = k2.SymbolTable.from_str(f"<eps> 0\n{word} 1")
        return {"u": lattice}

    inputs = [saying(word) for word in ("Maße", "Masse", "Masse")]
    assert fsa.fuse(inputs, fusion="nbest_rover")["u"].text == "Masse"


def test_lattices_of_other_kinds_and_frame_rates_are_fused(k2, fsa, lattice_of):
    unsure = lattice_of(
        "0 1 1 0;1 2 2 -0.8;1 2 3 -0.6;2 3 -1 0", starts=[0, 8, 8, 15], ends=[8, 15, 15, 15]
    )
    ctc = lattice_of("0 1 7 0;1 2 0 0;2 3 5 0;3 4 5 0;4 5 -1 0", 0.04, aux_labels=[1, 0, 2, 0, -1])
    ctc.aux_labels_sym = ctc.labels_sym
    ctc.aux_labels = k2.RaggedTensor([[1], [], [2], [], [-1]])
    assert fsa.fuse([{"u": unsure}])["u"].text == "bab a"
    fused = fsa.fuse([{"u": unsure}, {"u": ctc}], system_weights=[1, 2])["u"]
    assert fused.text == "bab EH" and fused.words[1].start == pytest.approx(0.08)
    timeless = lattice_of("0 2 1 0;1 3 -1 0;2 1 2 0;2 3 -1 -9")
    assert fsa.fuse([{"u": unsure}, {"u": timeless}], "nbest_rover")["u"].text == "bab EH"
    with pytest.raises(combo.ComboError, match="have no times: u"):
        fsa.fuse([{"u": unsure}, {"u": timeless}])


@pytest.mark.parametrize(
    ("arcs", "attributes", "cause"),
    [
        ("0 1 1 0;1 1 2 0;1 2 -1 0", {}, "has a cycle"),
        ("0 1 1 0;1 2 2 0;2 1 2 0;2 3 -1 0", {}, "has a cycle"),
        ("0 1 1 0;1 0 2 0;1 2 -1 0", {}, "has a cycle"),
        ("0 1 1 0;2 3 -1 0", {}, "no path from its start"),
        ("0 1 9 0;1 2 -1 0", {}, "no symbol for 9"),
        ("0 1 1 0;1 2 -1 0", {"scores": [np.nan, 0]}, "NaN"),
        ("0 1 1 0;1 2 -1 0", {"scores": [-np.inf, 0]}, "minus infinity"),
        ("0 1 1 0;1 2 -1 0", {"aux_labels": [2, -1]}, "Set aux_labels_sym"),
        ("0 1 1 0;1 2 -1 0", {"starts": [0, 0], "ends": [0, 0]}, "does not end after"),
        ("0 1 1 0;0 1 2 0;1 2 -1 0", {"starts": [0, 0, 5], "ends": [5, 6, 5]}, "different frames"),
        ("0 1 1 0;1 2 -1 0", {"frame_shift": 40}, "frame_shift must be"),
    ],
)
def test_an_unsuitable_lattice_is_refused_by_its_id(fsa, lattice_of, arcs, attributes, cause):
    with pytest.raises(combo.ComboError, match=f"The lattice of u: .*{cause}"):
        fsa.fuse([{"u": lattice_of(arcs, **attributes)}], "nbest_rover")


def test_wrong_arguments_are_refused(fsa, lattice_of, arpa):
    lattice = lattice_of("0 1 1 0;1 2 -1 0")
    for call, cause in [
        (lambda: fsa.rescore_lm(lattice, arpa), "as a dict"),
        (lambda: fsa.rescore_lm({"u": "0 1"}, arpa), "not a str"),
        (lambda: fsa.rescore_lm({"u": lattice}, lattice), "use k2.compose"),
        (lambda: fsa.fuse({"u": lattice}), "Give a list"),
        (lambda: fsa.fuse([{"u": lattice}], "vote"), "is unknown"),
        (lambda: fsa.fuse([{"u": lattice}], nbest=3), "settings of consensus are"),
    ]:
        with pytest.raises(combo.ComboError, match=cause):
            call()
