"""Graphs and lattices as k2's own algorithms see them."""

import importlib
import sys

import numpy as np
import pytest
import torch

import combo
from combo.config.topology import Topology
from combo.language.subwords import joined_words
from combo.search.lattice import Weights
from tests import tiny
from tests.checkpoints.test_formats import DATA, SAMPLES
from tests.papers.test_word_graph import SKIPPING


@pytest.fixture
def system(device):
    system = combo.load(DATA / "single", device)
    system.rescoring_lm, system.weights = None, Weights(7.0, 0.4)
    return system


def with_hmms(system, compiler):
    system.model = system.model.replace(hmm=compiler.hmm, tree=compiler.tree)
    system.vocabulary = compiler.vocabulary
    return system


def total(k2, graph, scores):
    dense = k2.DenseFsaVec(scores[None], torch.tensor([[0, 0, len(scores)]], dtype=torch.int32))
    lattice = k2.intersect_dense(k2.create_fsa_vec([graph]), dense, 1e4)
    return lattice.get_tot_scores(True, log_semiring=True).item()


def test_without_k2_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "k2", None)
    monkeypatch.delitem(sys.modules, "combo.fsa", raising=False)
    with pytest.raises(combo.ComboError, match="Install the k2 wheel for torch") as raised:
        importlib.import_module("combo.fsa")
    assert isinstance(raised.value, ImportError)


def test_k2_decodes_with_the_graph_and_scores_as_the_system_does(k2, fsa, system, cuts, best_words):
    graph, dense = fsa.decoding_graph(system), fsa.dense_scores(system, cuts)
    lattices = k2.intersect_dense(k2.create_fsa_vec([graph, graph]), dense, 5.0)
    assert best_words(lattices) == [
        hypothesis.text for hypothesis in system.transcribe_cuts(cuts).values()
    ]
    native = k2.create_fsa_vec(list(fsa.lattices(system, cuts).values()))
    best = [vector.get_tot_scores(True, log_semiring=False) for vector in (lattices, native)]
    torch.testing.assert_close(*best, rtol=1e-4, atol=1e-2)


def test_a_training_graph_spells_its_transcript_and_passes_gradients(
    k2, fsa, system, cuts, best_words, caplog
):
    system.model = system.model.in_feature_space()
    graphs = k2.create_fsa_vec([fsa.training_graph(system, t) for t in ("Bab, eh!", "a xyz")])
    lattices = k2.intersect_dense(graphs, fsa.dense_scores(system, cuts), 10.0)
    assert best_words(lattices) == ["bab eh", "a"]
    assert "count as spoken noise (1): xyz" in caplog.text
    lattices.get_tot_scores(True, log_semiring=True).sum().backward()
    assert any(
        parameter.grad is not None and parameter.grad.any()
        for parameter in system.emissions.parameters()
    )


def test_an_open_vocabulary_s_graphs_write_units_that_spell_words(k2, fsa, cuts, best_words):
    system = combo.load(SAMPLES / "format-2" / "subwords")
    graphs = k2.create_fsa_vec([fsa.training_graph(system, "baba ab"), fsa.decoding_graph(system)])
    lattices = k2.intersect_dense(graphs, fsa.dense_scores(system, cuts), 1.0)
    assert joined_words(best_words(lattices)[0].split()) == ["baba", "ab"]
    with pytest.raises(combo.ComboError, match="holds subword units"):
        fsa.fuse([{"u": lattices[0]}])


@pytest.mark.parametrize("speech", [tiny.TWO_STATES, SKIPPING])
def test_the_topology_composed_with_phones_is_their_training_graph(k2, fsa, random, speech):
    compiler = tiny.compiler(random, 0, speech, silence_probability=0)
    system, scores = with_hmms(combo.load(DATA / "single"), compiler), torch.randn(9, 99)
    topology = fsa.topology(system)
    phones = k2.linear_fsa([topology.aux_labels_sym[name] for name in ("y_B", "x_I", "y_E", "x_S")])
    composed = k2.arc_sort(k2.connect(k2.compose(topology, phones)))
    expected = total(k2, fsa.training_graph(system, "bab a"), scores)
    assert np.isfinite(expected) and total(k2, composed, scores) == pytest.approx(
        expected, abs=1e-3
    )


def test_the_topology_holds_the_tied_states_of_every_context(k2, fsa, random):
    compiler = tiny.compiler(random, 1, tiny.TWO_STATES)
    topology = fsa.topology(with_hmms(combo.load(DATA / "single"), compiler))
    (graph,) = compiler.training_graphs([["bab", "ab", "a"]])
    for path in list(tiny.paths(graph, 13))[::5]:
        scores = torch.full((13, compiler.tree.num_states), -1e3)
        scores[range(13), graph.labels[path[:-1]]] = 0
        assert total(k2, topology, scores) > -100


@pytest.mark.parametrize("speech", [Topology(), SKIPPING, Topology([[1, 2], [0, 1, 2]], [1, 0])])
def test_a_phone_s_hmm_is_accepted_back_as_the_same_topology(fsa, random, speech):
    system = with_hmms(combo.load(DATA / "single"), tiny.compiler(random, 0, speech))
    assert Topology.of(fsa.hmm(system, "x")) == speech
    assert Topology.of(fsa.hmm(system, "<sil>")) == tiny.ONE_STATE


@pytest.mark.parametrize("folder", ["format-1/single", "format-1/word-graph", "format-2/subwords"])
def test_a_lattice_s_best_path_has_the_words_and_times_that_are_transcribed(
    k2, fsa, cuts, best_words, device, folder
):
    system = combo.load(SAMPLES / folder, device, engine="k2")
    lattices, hypotheses = fsa.lattices(system, cuts), system.transcribe_cuts(cuts)
    assert best_words(lattices.values()) == [hypothesis.text for hypothesis in hypotheses.values()]
    for name, lattice in lattices.items():
        path = k2.shortest_path(k2.create_fsa_vec([lattice]), True)
        starts = (path.frame_shift * path.starts[path.labels > 1]).tolist()
        assert starts == pytest.approx([word.start for word in hypotheses[name].words], abs=1e-5)


def test_a_lattice_s_acoustic_and_lm_scores_are_those_of_its_best_path(k2, fsa, system, cuts):
    lattice = fsa.lattices(system, cuts)[cuts[0].id]
    path = k2.shortest_path(k2.create_fsa_vec([lattice]), True)
    graph, dense = fsa.decoding_graph(system), fsa.dense_scores(system, cuts)
    frames = k2.shortest_path(k2.intersect_dense(k2.create_fsa_vec([graph] * 2), dense, 5.0), True)[
        0
    ]
    steps = torch.arange(frames.num_arcs - 1)
    acoustic = dense.scores[steps, frames.labels[:-1].long() + 1].sum() * system.weights.lm_weight
    assert path.acoustic_scores.sum().item() == pytest.approx(acoustic.item(), rel=1e-4)
    assert path.lm_scores.sum().item() == pytest.approx(frames.lm_scores.sum().item(), abs=1e-3)


def test_every_fsa_can_be_drawn_and_changed_without_harm_to_the_system(k2, fsa, system, cuts):
    before = system.graph.arcs.copy(), system.graph.lm_scores.copy()
    lattice = fsa.lattices(system, cuts)[cuts[0].id]
    for graph in (fsa.decoding_graph(system), fsa.training_graph(system, "ab"), lattice):
        assert ":ab/" in k2.to_dot(graph).source
        graph.scores.zero_(), graph.lm_scores.zero_()
    assert ":x_B/" in k2.to_dot(fsa.topology(system)).source
    assert all(map(np.array_equal, before, (system.graph.arcs, system.graph.lm_scores)))


def test_what_a_fusion_has_no_single_one_of_is_refused(fsa, system, cuts):
    with pytest.raises(combo.ComboError, match="Use each of its members"):
        fsa.lattices(combo.load(DATA / "rover"), cuts)
    with pytest.raises(combo.ComboError, match="no single decoding graph"):
        fsa.decoding_graph(combo.load(DATA / "word-graph"))
    with pytest.raises(combo.ComboError, match="is needed, not a str"):
        fsa.topology("exp")
    with pytest.raises(combo.ComboError, match="has no phone q"):
        fsa.hmm(system, "q")
