"""A ``k2.Fsa`` as the grammar of a system."""

import pytest

import combo
from tests import tiny
from tests.checkpoints.test_formats import DATA
from tests.checkpoints.test_rebuilding import graph_costs

WORDS = ["<eps>", *tiny.LEXICON, "ba", "#0", "b4"]


@pytest.fixture
def symbols(k2):
    return k2.SymbolTable.from_str("\n".join(f"{word} {n}" for n, word in enumerate(WORDS)))


@pytest.fixture(scope="module")
def system():
    return combo.load(DATA / "single")


def test_the_graph_of_a_k2_grammar_has_its_sentences_and_scores(k2, symbols, system, random):
    for _ in range(3):
        arcs, _ = tiny.random_fsa(random)
        lines = [
            f"{source} 4 -1 {-cost}"
            if target is None
            else f"{source} {target} {symbols[word or '<eps>']} {-cost}"
            for source, target, word, cost in arcs
        ]
        grammar = k2.Fsa.from_str("\n".join([*sorted(lines), "4"]))
        grammar.labels_sym = symbols
        found = graph_costs(combo.rebuild_graph(system, grammar=grammar), 2)
        assert found == pytest.approx(tiny.accepted(arcs, 2), abs=1e-3)


def test_a_union_of_phrases_may_hold_new_words_and_back_off_symbols(k2, symbols, system):
    phrases = [[symbols[word] for word in phrase.split()] for phrase in ("ba #0 eh", "bab")]
    grammar = k2.union(k2.linear_fsa(phrases))
    grammar.labels_sym = symbols
    assert graph_costs(combo.rebuild_graph(system, grammar=grammar), 3).keys() == {"ba eh", "bab"}


def test_unsuitable_grammars_are_refused(k2, symbols, system):
    def refused(fsa, cause):
        with pytest.raises(combo.ComboError, match=cause):
            combo.rebuild_graph(system, grammar=fsa)

    refused(k2.linear_fsa([1]), "Set labels_sym")
    for fsa, cause in [
        (k2.linear_fsa([1, 99]), "no symbol for 99"),
        (k2.linear_fsa([1, symbols["b4"]]), "<grammar>:2: b4 cannot be pronounced"),
        (k2.linear_fsa([0]), "no path with a word"),
        (k2.linear_fst([1], [2]), "Give an acceptor"),
        (k2.linear_fsa([[1], [2]]), "FsaVec of 2"),
    ]:
        fsa.labels_sym = symbols
        refused(fsa, cause)
