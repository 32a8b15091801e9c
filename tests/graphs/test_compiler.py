"""Compiled graphs, against an enumeration that knows nothing of graphs."""

import itertools
import math
import re
from dataclasses import replace

import numpy as np
import pytest

from combo.config.topology import HmmConfig, Topology
from combo.graphs.compiler import GraphCompiler, TranscriptGraphs
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import OUTSIDE, Hmm, moves
from combo.graphs.vocabulary import SILENCE
from combo.language.subwords import JOINER
from tests import tiny

SKIPS_AND_LOOPS = Topology([[0, 1, 2], [0, 2, 3], [2, 3]], [0, 1, 1])


def phone_sequences(compiler, words):
    """Every choice of pronunciations and pauses, with its log probability."""
    hmm, vocabulary = compiler.hmm, compiler.vocabulary

    def gap(word):
        pause = (
            hmm.config.silence_probability if vocabulary.pauses is None else vocabulary.pauses[word]
        )
        return [([], math.log(1 - pause))] + ([([SILENCE], math.log(pause))] if pause else [])

    slots = [gap(0)]
    for word in words:
        variants = []
        for names, probability in tiny.LEXICON.get(word, [(("<spn>",), 1.0)]):
            phones = [
                4 * hmm.inventory.index(name) + (i == 0) + 2 * (i == len(names) - 1)
                for i, name in enumerate(names)
            ]
            variants.append((phones, math.log(probability)))
        slots += [variants, gap(*vocabulary.encode([word]))]
    for choice in itertools.product(*slots):
        yield [phone for phones, _ in choice for phone in phones], sum(s for _, s in choice)


def state_sequences(compiler, phones, length, index=0, state=OUTSIDE):
    """Every way to spend ``length`` frames in the phones: (tied states, score)."""
    hmm, tree = compiler.hmm, compiler.tree
    if index == len(phones):
        yield from [((), 0.0)] * (length == 0)
        return
    if len(phones) - index - (state != OUTSIDE) > length:  # each phone takes a frame
        return
    topology = hmm.topology(phones[index])
    window = np.array([[SILENCE, SILENCE, *phones, SILENCE, SILENCE][index : index + 5]])
    for number, (source, target) in enumerate(moves(topology)):
        if source != state or (target != OUTSIDE and not length):
            continue
        cost = (
            hmm.config.transition_scale * hmm.log_probabilities[hmm.entries[phones[index]] + number]
        )
        if target == OUTSIDE:
            emitted, rest = (), state_sequences(compiler, phones, length, index + 1)
        else:
            emitted = tuple(tree.tied_states(window, np.array([topology.distributions[target]])))
            rest = state_sequences(compiler, phones, length - 1, index, target)
        yield from (((*emitted, *states), cost + score) for states, score in rest)


def enumerated(compiler, words, length):
    return sorted(
        (states, prior + score)
        for phones, prior in phone_sequences(compiler, words)
        for states, score in state_sequences(compiler, phones, length)
    )


def assert_same(found, expected):
    assert expected
    assert [states for states, _ in found] == [states for states, _ in expected]
    np.testing.assert_allclose([s for _, s in found], [s for _, s in expected], atol=1e-3)


@pytest.mark.parametrize("context", [0, 1, 2])
@pytest.mark.parametrize("speech", [tiny.ONE_STATE, tiny.TWO_STATES, SKIPS_AND_LOOPS])
@pytest.mark.parametrize("pause", [0.0, 0.3])
def test_a_training_graph_has_exactly_the_paths_of_its_transcript(random, context, speech, pause):
    compiler = tiny.compiler(random, context, speech, pause)
    transcripts = [["ab", "a"], ["missing", "eh"], ["bab"]] + [[]] * bool(pause)
    for words, graph in zip(transcripts, compiler.training_graphs(transcripts), strict=True):
        found = sorted(tiny.path_scores(graph, np.zeros((7, 999))), key=lambda p: (*p[0], p[1]))
        assert_same([(tuple(labels), s) for labels, s in found], enumerated(compiler, words, 7))


@pytest.mark.parametrize("context", [0, 1, 2])
def test_each_word_may_have_its_own_probability_of_a_pause(random, context):
    compiler = tiny.compiler(random, context)
    pauses = random.uniform(0.1, 0.9, len(compiler.vocabulary.words))
    compiler = replace(compiler, vocabulary=replace(compiler.vocabulary, pauses=pauses))
    transcripts = [["ab", "a"], ["missing", "eh"], []]
    for words, graph in zip(transcripts, compiler.training_graphs(transcripts), strict=True):
        found = sorted(tiny.path_scores(graph, np.zeros((6, 999))), key=lambda p: (*p[0], p[1]))
        assert_same([(tuple(labels), s) for labels, s in found], enumerated(compiler, words, 6))
    assert_has_the_paths_of(compiler, tiny.ngram_model(2, random))


def every_back_off(model, words):
    """The LM score of every path, where backing off is always allowed."""
    order = len(model.ngrams)

    def walk(history, rest):
        if not rest:
            yield 0.0
            return
        ngram = (*history, rest[0])
        if ngram in model.ngrams[len(history)]:
            following = ngram[1:] if len(ngram) == order else ngram
            yield from (model.ngrams[len(history)][ngram][0] + s for s in walk(following, rest[1:]))
        if history:
            weight = model.ngrams[len(history) - 1].get(history, (0, 0))[1]
            yield from (weight + s for s in walk(history[1:], rest))

    return [score * math.log(10) for score in walk(("<s>",)[: order - 1], (*words, "</s>"))]


@pytest.mark.parametrize(("order", "context"), [(1, 1), (2, 0), (2, 2), (3, 1), (3, 2), (4, 1)])
def test_a_decoding_graph_has_exactly_the_paths_of_its_language_model(random, order, context):
    assert_has_the_paths_of(tiny.compiler(random, context), tiny.ngram_model(order, random))


def assert_has_the_paths_of(compiler, model, length=4):
    graph = compiler.decoding_graph(Grammar.build(model, compiler.vocabulary))
    found, lm_scores = {}, {}
    for path in tiny.paths(graph, length):
        words = tuple(compiler.vocabulary.words[word] for word in graph.words[path] if word)
        found.setdefault(words, []).append(
            (tuple(graph.labels[path[:-1]]), graph.scores[path].sum())
        )
        lm_scores[words] = max(lm_scores.get(words, -np.inf), graph.lm_scores[path].sum())

    for size in range(length + 1):
        for words in itertools.product(tiny.LEXICON, repeat=size):
            if alignments := enumerated(compiler, words, length):
                lm = every_back_off(model, words)
                expected = sorted((states, s + extra) for states, s in alignments for extra in lm)
                assert_same(sorted(found.pop(words)), expected)
                assert lm_scores[words] == pytest.approx(max(lm), abs=1e-3)
    assert not found


@pytest.mark.parametrize("context", [0, 1, 2])
def test_a_word_is_labelled_where_its_last_phone_begins(random, context):
    compiler = tiny.compiler(random, context, tiny.TWO_STATES)
    graph = compiler.decoding_graph(Grammar.build(tiny.ngram_model(2, random), compiler.vocabulary))
    table, emits = compiler.hmm.transitions, graph.labels >= 0
    phones = table.phone[graph.transitions]
    enters_last = (table.source[graph.transitions] == OUTSIDE) & (phones & 2 > 0)
    assert np.array_equal(graph.words > 0, emits & enters_last & (phones != SILENCE))


WORDS = [["ab", "a"], [], ["bab", "eh", "unknown", "bab"], ["a"]]
SKIPPING = Topology([[0, 1, 2], [1, 2, 3], [2, 3]], [0, 1, 1])  # two states may end the phone


@pytest.mark.parametrize("context", [0, 1, 2])
@pytest.mark.parametrize("config", [HmmConfig(), HmmConfig(SKIPPING, tiny.ONE_STATE, 0.0, 0.7)])
def test_graphs_that_are_scored_later_are_those_that_the_compiler_gives(random, config, context):
    vocabulary, inventory = (made := tiny.compiler(random)).vocabulary, made.hmm.inventory
    hmm = Hmm.untrained(config, inventory)
    compiler = GraphCompiler(vocabulary, hmm, tiny.random_tree(hmm, context, random))
    kept = TranscriptGraphs.of(compiler, WORDS)
    for _ in range(2):
        hmm = replace(hmm, log_probabilities=-random.uniform(0.1, 2, hmm.num_transitions))
        expected = replace(compiler, hmm=hmm).training_graphs(WORDS)
        for ours, theirs in zip(kept.scored(hmm), expected, strict=True):
            assert np.array_equal(ours.arcs[:, :3], theirs.arcs[:, :3])
            for name in ("scores", "lm_scores", "words", "transitions"):
                np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)


def sentences(random, unspaced):
    """What the paths of four frames spell. A dash is a joiner, and a full stop is a pause."""
    vocabulary = tiny.open_vocabulary(unspaced)
    compiler = replace(tiny.compiler(random), vocabulary=vocabulary)
    units = ("a", *(name for name in vocabulary.subwords.scores if name.strip(JOINER) == "x"))
    graph = compiler.decoding_graph(Grammar.build(tiny.ngram_model(2, random, units), vocabulary))
    hmm, found = compiler.hmm, set()
    pauses = hmm.begins_phone & (hmm.transitions.phone == SILENCE)
    for path in tiny.paths(graph, 4):
        arcs = zip(graph.words[path[:-1]], graph.transitions[path[:-1]], strict=True)
        parts = [vocabulary.words[word] if word else "." * int(pauses[t]) for word, t in arcs]
        found.add(" ".join(filter(None, parts)).replace(JOINER, "-"))
    return found


@pytest.mark.parametrize("unspaced", [False, True])
def test_pieces_add_up_to_words_and_pauses_fall_between_those(random, unspaced):
    found, gap = sentences(random, unspaced), r"( \.)?" * unspaced
    word = rf"(a|\.|x-{gap}( -x-{gap})* -x)"
    assert all(re.fullmatch(rf"{word}( {word})*", sentence) for sentence in found)
    assert {"x- -x- -x- -x", "x- -x . a", "a x- -x"} <= found
    assert ("x- . -x" in found) == unspaced
