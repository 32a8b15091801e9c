"""The CTC topology has exactly the paths that read as a sentence."""

from itertools import groupby, product

import numpy as np
import pytest
import torch

from combo.config.decoding import EXHAUSTIVE
from combo.emissions.base import Decodable
from combo.graphs.compiler import GraphCompiler, phone_bigram
from combo.graphs.ctc import BLANK, WILDCARD, CtcHmm
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import grapheme_lexicon
from combo.language.spelling import Spelling
from combo.language.subwords import JOINER, Subwords
from combo.search.lattice import Weights, state_scores
from combo.search.word_lattice import word_lattice
from tests.tiny import frames_of, lm_score, ngram_model, paths

LEXICON = grapheme_lexicon(["a", "aa", "ab", "ba"])
INVENTORY = phone_inventory(LEXICON)
TEXT = {BLANK: "", WILDCARD: "?", 2: "a", 3: "b", 4: " "}  # of each tied state


def compiler_of(has_delimiter, pieces=()):
    hmm, vocabulary = CtcHmm.of(INVENTORY, has_delimiter), Vocabulary.build(LEXICON, INVENTORY)
    if pieces:
        names = [name.replace("-", JOINER) for name in pieces]
        subwords = Subwords(list(LEXICON), dict.fromkeys(names, -1.0), Spelling())
        vocabulary = vocabulary.with_subwords(subwords, INVENTORY)
    return GraphCompiler(vocabulary, hmm, hmm.tree())


def read(states):
    """Return the words that a greedy decoder reads from a token for each step."""
    return "".join(TEXT[state] for state, _ in groupby(states)).split()


def token_paths(graph, steps):
    return sorted(tuple(graph.labels[path[:-1]].tolist()) for path in paths(graph, steps))


@pytest.mark.parametrize("has_delimiter", [False, True])
@pytest.mark.parametrize("sentence", ["", "aa", "a a", "ba ab", "ab a"])
def test_a_transcript_has_each_path_that_reads_as_it_once(has_delimiter, sentence):
    (graph,) = compiler_of(has_delimiter).training_graphs([sentence.split()])
    wanted = sentence.split() if has_delimiter else sentence.replace(" ", "").split()
    tokens = [BLANK, 2, 3, 4][: 3 + has_delimiter]
    assert token_paths(graph, 6) == [
        path for path in product(tokens, repeat=6) if read(path) == wanted
    ]
    assert not graph.scores.any()


def test_the_unknown_word_is_any_run_of_wildcards():
    (graph,) = compiler_of(True).training_graphs([["a", "unheard"]])
    readings = ((path, read(path)) for path in product([BLANK, WILDCARD, 2, 4], repeat=6))
    wanted = [path for path, words in readings if words in (["a", "?"], ["a", "??"])]
    assert token_paths(graph, 6) == wanted


def test_an_engine_sums_a_transcript_to_torchs_ctc_loss(engine):
    sentences = [["aa", "ab", "ba", "a", "a"], ["ba"], []]
    utterances = [torch.randn(steps, 4).log_softmax(1) for steps in (30, 9, 4)]
    graphs = compiler_of(False).training_graphs(sentences)
    trellises = engine.search(graphs, Decodable.of(frames_of(*utterances)), EXHAUSTIVE)
    for sentence, scores, trellis in zip(sentences, utterances, trellises, strict=True):
        letters = torch.tensor([INVENTORY.index(letter) for letter in "".join(sentence)]).long()
        lengths = torch.tensor(len(scores)), torch.tensor(len(letters))
        loss = torch.nn.functional.ctc_loss(scores, letters, *lengths, BLANK, reduction="sum")
        forward, _ = state_scores(trellis, trellis.weighted(1.0), summed=True)
        assert forward[-1] == pytest.approx(-loss.item(), abs=1e-3)


@pytest.mark.parametrize("has_delimiter", [False, True])
def test_an_engine_decodes_the_best_sentence_by_brute_force(engine, random, has_delimiter):
    compiler, model = compiler_of(has_delimiter), ngram_model(1, random, list(LEXICON))
    graph = compiler.decoding_graph(Grammar.build(model, compiler.vocabulary))
    sentences = {}  # by what their paths read as
    for words in (words for count in range(4) for words in product(LEXICON, repeat=count)):
        sentences.setdefault(" ".join(words) if has_delimiter else "".join(words), []).append(words)
    for _ in range(3):
        scores = 4 * torch.randn(5, compiler.tree.num_states)
        total, words = max(
            (scores.numpy()[range(5), path].sum() + lm_score(model, words), words)
            for path in product([BLANK, 2, 3, 4][: 3 + has_delimiter], repeat=5)
            for words in sentences.get(" ".join(read(path)), [])
        )
        (trellis,) = engine.search([graph], Decodable.of(frames_of(scores)), EXHAUSTIVE)
        lattice = word_lattice(trellis, graph, compiler.hmm.begins_word, EXHAUSTIVE).lattice
        path = lattice.best_path(Weights(1.0))
        found = [compiler.vocabulary.words[label] for label in lattice.labels[path] if label > 0]
        assert sorted(found) == sorted(words)  # Without a delimiter, a unigram has ties.
        assert lattice.weighted(Weights(1.0))[path].sum() == pytest.approx(total, abs=1e-3)


def test_a_bigram_scores_a_path_no_lower_than_its_sentence(random):
    compiler, model = compiler_of(True), ngram_model(2, random, list(LEXICON))
    graph = compiler.decoding_graph(Grammar.build(model, compiler.vocabulary))
    scores = {}
    for path in paths(graph, 5):
        words = [compiler.vocabulary.words[word] for word in graph.words[path] if word > 0]
        assert read(graph.labels[path[:-1]].tolist()) == words
        scores.setdefault(tuple(words), []).append(graph.lm_scores[path].sum())
    assert len(scores) > 10
    for words, of_paths in scores.items():  # Any other paths back off where they need not.
        assert np.abs(np.array(of_paths) - lm_score(model, words)).min() < 1e-4


def test_equal_letters_of_two_pieces_need_a_blank_and_take_no_delimiter():
    (graph,) = compiler_of(True, ["b-", "-b"]).training_graphs([["bb", "a"]])
    every_path = product([BLANK, 2, 3, 4], repeat=6)
    assert token_paths(graph, 6) == [path for path in every_path if read(path) == ["bb", "a"]]


def test_a_transcript_scores_as_in_the_graph_of_a_bigram_of_letters(random):
    compiler = compiler_of(True)
    unigram = Grammar.build(ngram_model(1, random, list(LEXICON)), compiler.vocabulary)
    bigram = phone_bigram(unigram, compiler.vocabulary, compiler.hmm)
    whole, (one,) = compiler.phone_graph(bigram), compiler.training_graphs([["a", "ab"]], bigram)
    scores = {tuple(whole.labels[path]): whole.scores[path].sum() for path in paths(whole, 5)}
    found = list(paths(one, 5))
    assert found
    for path in found:
        assert one.scores[path].sum() == pytest.approx(scores[tuple(one.labels[path])], abs=1e-4)
