from dataclasses import replace

import numpy as np
import pytest
import torch

from combo.config.decoding import Pruning
from combo.config.topology import Topology
from combo.emissions.base import Decodable
from combo.graphs.fsa import FINAL
from combo.graphs.grammar import Grammar
from combo.papers.word_graph_rescoring import AcousticRescorer, rescore_arcs
from combo.scoring.errors import count_errors
from combo.search.lattice import Lattice, Weights
from combo.search.native_engine import NativeEngine
from combo.search.posteriors import union
from combo.search.rescoring import rescore
from combo.search.token_passing import pair_scorers
from combo.search.word_lattice import word_lattice
from tests import tiny

SKIPPING = Topology([[0, 1, 2], [1, 2, 3], [2, 3]], [0, 0, 1])
FRAMES, SCALE = 7, 0.5


class Recogniser:
    """A random tiny model, and its scores of one utterance."""

    def __init__(self, random, context, speech=tiny.ONE_STATE):
        self.compiler = tiny.compiler(random, context, speech)
        self.scores = 3 * torch.randn(FRAMES, self.compiler.tree.num_states)
        self.unigram = Grammar.build(tiny.ngram_model(1, random), self.compiler.vocabulary)

    def lattice(self, beam, graph=None):
        graph = graph or self.compiler.decoding_graph(self.unigram)
        pruning, frames = Pruning(1e3, beam, 10**6, SCALE), tiny.frames_of(self.scores)
        (trellis,) = NativeEngine().search([graph], Decodable.of(frames), pruning)
        return word_lattice(trellis, graph, self.compiler.hmm.begins_word, pruning).lattice

    def rescorer(self, weight=1.0):
        (score,) = pair_scorers(Decodable.of(tiny.frames_of(self.scores)))
        return AcousticRescorer(self.compiler.hmm, self.compiler.tree, score, SCALE, weight)


def timed(lattice, path):
    return tuple(
        zip(
            *(a[path].tolist() for a in (lattice.labels, lattice.starts, lattice.ends)), strict=True
        )
    )


def sentences(lattice):
    return {timed(lattice, path) for path in tiny.paths(lattice)}


def best_scores(lattice):
    """Return the best score of each timed sentence."""
    scores, best = lattice.weighted(Weights(1 / SCALE)), {}
    for path in tiny.paths(lattice):
        key = timed(lattice, path)
        best[key] = max(best.get(key, -np.inf), scores[path].sum())
    return best


@pytest.mark.parametrize("seed", range(4))
def test_the_union_is_commutative_and_idempotent_and_holds_every_path(seed):
    random = np.random.default_rng(seed)
    a, b, c = (Recogniser(random, 1).lattice(2.0) for _ in range(3))
    both = union([a, b])

    def same(one, other):
        return all(map(np.array_equal, vars(one).values(), vars(other).values()))

    assert same(union([a, b]), union([b, a]))
    assert same(union([a, a]), union([a])) and same(union([both, both]), union([a, b]))
    assert same(union([both, c]), union([a, b, c, Lattice.empty()]))
    assert sentences(both) >= sentences(a) | sentences(b)
    assert len(set(timed(both, slice(None)))) == len(both.arcs)

    def oracle(lattice):
        spoken = ([word for word, _, _ in sentence if word > 0] for sentence in sentences(lattice))
        return min(count_errors([2, 3, 5], words).errors for words in spoken)

    assert oracle(both) <= min(oracle(a), oracle(b))


def test_a_path_may_pass_from_one_system_s_words_to_another_s(random):
    lattices = [Recogniser(random, 1).lattice(1.5) for _ in range(3)]
    apart = set().union(*(sentences(union([lattice])) for lattice in lattices))
    assert sentences(union(lattices)) > apart


def test_k2_reads_a_word_graph_and_counts_its_paths(k2, random):
    from combo.search.k2_engine import to_k2

    graph = union([Recogniser(random, 1).lattice(2.0) for _ in range(2)])
    total = k2.create_fsa_vec([to_k2(graph)]).get_tot_scores(True, True)
    assert total.exp().item() == pytest.approx(len(sentences(graph)))


@pytest.mark.parametrize("speech", [tiny.ONE_STATE, tiny.TWO_STATES, SKIPPING])
@pytest.mark.parametrize("context", [0, 1, 2])
def test_rescoring_with_the_model_that_made_a_graph_gives_its_best_path(random, context, speech):
    for _ in range(3):
        system = Recogniser(random, context, speech)
        lattice, weights = system.lattice(3.0), Weights(1 / SCALE)
        again = rescore_arcs(union([lattice]), system.compiler.vocabulary, [system.rescorer()])
        again = rescore(again, system.unigram)
        paths = [graph.best_path(weights) for graph in (lattice, again)]
        assert timed(again, paths[1]) == timed(lattice, paths[0])
        total = lattice.weighted(weights)[paths[0]].sum()
        assert again.weighted(weights)[paths[1]].sum() == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize("context", [1, 2])
def test_words_that_a_model_never_proposed_get_the_scores_of_its_best_alignments(random, context):
    proposer, system = Recogniser(random, 1), Recogniser(random, context)
    vocabulary, begins = system.compiler.vocabulary, system.compiler.hmm.begins_word
    found = best_scores(
        rescore_arcs(union([proposer.lattice(2.0)]), vocabulary, [system.rescorer()])
    )
    assert len(found) > 1
    for sentence, score in list(found.items())[:6]:
        words = [vocabulary.words[word] for word, _, _ in sentence if word > 0]
        (graph,) = system.compiler.training_graphs([words])
        wanted, totals = [(word > 0, start) for word, start, _ in sentence if word != FINAL], []
        is_speech = system.compiler.hmm.transitions.phone[graph.transitions] > 3
        for path in tiny.paths(graph, FRAMES):
            steps = path[:-1]
            starts = np.flatnonzero(begins[graph.transitions[steps]])
            if list(zip(is_speech[steps][starts], starts, strict=True)) == wanted:
                acoustic = system.scores.numpy()[range(FRAMES), graph.labels[steps]].sum()
                totals.append(graph.scores[path].sum() + SCALE * acoustic)
        assert score == pytest.approx(max(totals), abs=1e-3)


def test_several_rescorers_average_their_scores_and_may_leave_no_path(random):
    systems = [Recogniser(random, 2), Recogniser(random, 2)]
    graph, vocabulary = (
        union([system.lattice(2.0) for system in systems]),
        systems[0].compiler.vocabulary,
    )
    alone = [rescore_arcs(graph, vocabulary, [system.rescorer()]) for system in systems]
    merged = rescore_arcs(graph, vocabulary, [system.rescorer(0.5) for system in systems])
    for field in ("acoustic_scores", "scores"):
        mean = np.mean([getattr(lattice, field) for lattice in alone], axis=0)
        assert getattr(merged, field) == pytest.approx(mean, abs=1e-4)
    slow = Recogniser(
        random, 1, Topology([[n, n + 1] for n in range(FRAMES + 1)], [0] * (FRAMES + 1))
    )
    assert rescore_arcs(union([systems[0].lattice(0.0)]), vocabulary, [slow.rescorer()]) is None


def test_a_rescorer_that_subsamples_reads_times_in_its_own_steps(random):
    system = Recogniser(random, 1)
    graph, vocabulary = union([system.lattice(2.0)]), system.compiler.vocabulary
    starts, ends = (np.minimum(3 * times, 3 * FRAMES - 2) for times in (graph.starts, graph.ends))
    in_frames = replace(graph, starts=starts, ends=ends)
    found = rescore_arcs(in_frames, vocabulary, [system.rescorer()._replace(subsampling=3)])
    expected = rescore_arcs(graph, vocabulary, [system.rescorer()])
    assert np.array_equal(found.acoustic_scores, expected.acoustic_scores)
    assert found.ends.max() == 3 * FRAMES - 2
