"""Lattice fusion, against the enumeration of every path of tiny lattices."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from combo.common import storage
from combo.common.errors import ComboError
from combo.fusion import rover
from combo.fusion.fusions import ConfusionNetworks, FrameWer, LetterVote, Rover, combine_networks
from combo.graphs.fsa import FINAL, pack_arcs
from combo.search.lattice import Lattice, Weights
from combo.search.posteriors import ConfusionNetwork, arc_words, assign_slots
from combo.system.lattice_reader import LatticeReader
from tests import tiny

WORDS = ["<eps>", "<unk>", *"abcdefgh"]
READER = LatticeReader(WORDS, 1.0)
WEIGHTS = [Weights(2.0, 0.5), Weights(3.0, -0.2), Weights(1.0)]
FUSIONS = [Rover, LetterVote, FrameWer, ConfusionNetworks]


def lattice_of(frames, arcs):
    """States are at ``frames``, and arcs are (source, target, label, acoustic score)."""
    arcs = [*sorted(arcs), (len(frames) - 1, len(frames), FINAL, 0.0)]
    sources, targets, labels, scores = map(np.array, zip(*arcs, strict=True))
    frames, zeros = np.array([*frames, frames[-1]]), np.zeros(len(arcs))
    packed = pack_arcs(sources, targets, labels, zeros)
    return Lattice(packed, frames[sources], frames[targets], scores, zeros)


def random_lattice(random):
    frames = [0, *sorted(random.choice(np.arange(1, 9), 3, replace=False)), 9]
    spans = [(state, state + 1) for state in range(4)]
    spans += [sorted(random.choice(5, 2, replace=False)) for _ in range(6)]
    return lattice_of(frames, [(*span, random.integers(5), random.normal()) for span in spans])


def sausage(*slots):
    """Each slot maps words to probabilities, with ``_`` for a pause, and takes ten frames."""
    arcs = [
        (place, place + 1, 0 if word == "_" else WORDS.index(word), np.log(probability))
        for place, slot in enumerate(slots)
        for word, probability in slot.items()
    ]
    return lattice_of(range(0, 10 * len(slots) + 1, 10), arcs)


def sentences(lattice, weights, scale):
    """Each path as (label, start, end) triples, with its probability."""
    paths = list(tiny.paths(lattice))
    masses = np.exp([scale * lattice.weighted(weights)[path].sum() for path in paths])
    labels = np.where(lattice.labels > 1, lattice.labels, 0)
    triples = list(zip(labels.tolist(), lattice.starts, lattice.ends, strict=True))
    spelt = [[triples[arc] for arc in path[:-1]] for path in paths]
    return list(zip(spelt, masses / masses.sum(), strict=True))


def chains(words, start, end):
    if start == end:
        yield []
    for word in words:
        if word[1] == start:
            yield from ([word, *rest] for rest in chains(words, word[2], end))


@pytest.mark.parametrize("alpha", [0.0, 0.1, 1.0])
@pytest.mark.parametrize("shares", [[1.0], [0.7, 0.3]])
def test_frame_wer_finds_the_chain_of_least_expected_error(random, alpha, shares):
    for _ in range(15):
        lattices, weights = [random_lattice(random) for _ in shares], WEIGHTS[: len(shares)]
        posteriors, union = np.zeros((len(WORDS), 9)), set()
        for lattice, own, share in zip(lattices, weights, shares, strict=True):
            for sentence, probability in sentences(lattice, own, 0.8):
                union.update(sentence)
                for label, start, end in sentence:
                    posteriors[label, start:end] += share * probability
        costs = {w: (1 - posteriors[w[0], w[1] : w[2]]).sum() for w in union}
        costs = {w: cost / (1 + alpha * (w[2] - w[1] - 1)) for w, cost in costs.items()}
        risks = [(sum(map(costs.get, chain)), chain) for chain in chains(union, 0, 9)]
        least = min(risk for risk, _ in risks)
        best = [[w for w in chain if w[0]] for risk, chain in risks if risk < least + 1e-9]

        fused = FrameWer(0.8, [10 * share for share in shares], alpha)(lattices, weights, READER)
        found = [(WORDS.index(word.text), int(word.start), int(word.end)) for word in fused.words]
        assert found in best
        peaks = [posteriors[label, start:end].max() for label, start, end in found]
        assert [word.confidence for word in fused.words] == pytest.approx(peaks)


def test_a_network_holds_every_path_in_order_and_its_consensus_has_the_least_risk(random):
    for _ in range(60):
        lattice = random_lattice(random)
        arcs = arc_words(lattice, WEIGHTS[0], 0.8)
        words = arcs.take(arcs.labels > 1).merged()
        slot_of = dict(zip(zip(*words[:3], strict=True), assign_slots(words), strict=True))
        expected = [Counter() for _ in set(slot_of.values())]
        for sentence, probability in sentences(lattice, WEIGHTS[0], 0.8):
            placed = [(slot_of[word], word[0]) for word in sentence if word[0]]
            assert all(a[0] < b[0] for a, b in itertools.pairwise(placed))
            for slot, rivals in enumerate(expected):
                rivals[dict(placed).get(slot)] += probability

        network = ConfusionNetwork.from_arcs(arcs)
        found = zip(network.slots, network.words.labels, network.words.posteriors, strict=True)
        assert {(slot, label): posterior for slot, label, posterior in found} == pytest.approx(
            {(s, w): p for s, rivals in enumerate(expected) for w, p in rivals.items() if w}
        )
        winners = [rivals.most_common(1)[0] for rivals in expected]
        fused = ConfusionNetworks(0.8)([lattice], WEIGHTS[:1], READER)
        assert [(word.text, word.confidence) for word in fused.words] == [
            (WORDS[label], pytest.approx(posterior)) for label, posterior in winners if label
        ]


def test_the_cheapest_alignment_is_that_of_all_alignments(random):
    def totals(slot, item):
        if (slot, item) == (3, 4):
            yield 0.0
        if slot < 3:
            yield from (skips[slot].min() + rest for rest in totals(slot + 1, item))
        if item < 4:
            yield from (inserts[item] + rest for rest in totals(slot, item + 1))
        if slot < 3 and item < 4:
            yield from (pairs[slot, :, item].min() + rest for rest in totals(slot + 1, item + 1))

    for _ in range(30):
        pairs, skips, inserts = (
            3 * random.random((3, 2, 4)),
            random.random((3, 2)),
            random.random(4),
        )
        slots, items = rover.align(pairs, skips, inserts)
        assert (list(slots[slots >= 0]), list(items[items >= 0])) == ([0, 1, 2], [0, 1, 2, 3])
        cost = sum(
            inserts[i] if s < 0 else skips[s].min() if i < 0 else pairs[s, :, i].min()
            for s, i in zip(slots, items, strict=True)
        )
        assert cost == pytest.approx(min(totals(0, 0)))


def test_combined_networks_keep_each_word_s_expected_count(random):
    shares = [0.5, 0.2, 0.3]
    for _ in range(20):
        lattices, expected = [random_lattice(random) for _ in shares], np.zeros(len(WORDS))
        for lattice, share in zip(lattices, shares, strict=True):
            for sentence, probability in sentences(lattice, WEIGHTS[0], 1.0):
                np.add.at(expected, [word[0] for word in sentence], share * probability)
        networks = [
            ConfusionNetwork.from_arcs(arc_words(lattice, WEIGHTS[0])) for lattice in lattices
        ]
        combined = combine_networks(networks, shares)
        counts = np.bincount(combined.words.labels, combined.words.posteriors, len(WORDS))
        assert counts[2:] == pytest.approx(expected[2:])
        assert combined.masses.max() < 1 + 1e-9


@pytest.mark.parametrize("fusion", [FrameWer(1.0), ConfusionNetworks(1.0)])
def test_everyone_s_second_choice_wins_unless_one_system_outweighs_the_rest(fusion):
    lattices = [
        sausage({"a": 0.6, "b": 0.4}, {"_": 1.0}, {"e": 1.0}),
        sausage({"c": 0.6, "b": 0.4}, {"f": 0.9, "_": 0.1}, {"e": 0.7, "g": 0.3}),
        sausage({"d": 0.6, "b": 0.4}, {"_": 0.8, "f": 0.2}, {"e": 1.0}),
    ]
    weights = [Weights(1.0)] * 3
    words = fusion(lattices, weights, READER).words
    assert [word.text for word in words] == ["b", "e"]
    assert np.array([word[1:] for word in words]) == pytest.approx(
        np.array([[0, 10, 0.4], [20, 30, 0.9]])
    )
    assert replace(fusion, system_weights=[0, 9, 1])(lattices, weights, READER).text == "c f e"
    with pytest.raises(ComboError, match="system_weights must be 3 numbers"):
        replace(fusion, system_weights=[1, 1])(lattices, weights, READER)


def test_long_networks_combine_in_pieces_as_they_would_whole(random, monkeypatch):
    def slot():
        return dict(zip(random.choice([*"_abcd"], 2, replace=False), [0.7, 0.3], strict=True))

    lattices = [sausage(*(slot() for _ in range(100))) for _ in range(2)]
    whole = ConfusionNetworks()(lattices, WEIGHTS[:2], READER)
    monkeypatch.setattr(rover, "_PIECE_ITEMS", 30)
    assert ConfusionNetworks()(lattices, WEIGHTS[:2], READER) == whole


@pytest.mark.parametrize("kind", FUSIONS)
def test_an_empty_lattice_is_a_vote_for_silence(kind):
    empty, spoken = Lattice.empty(), sausage({"a": 1.0}, {"b": 1.0})
    for lattices, text in [
        ([empty, empty, empty], ""),
        ([empty, sausage({"_": 1.0}), spoken], ""),
        ([empty, spoken, spoken], "a b"),
        ([spoken, sausage({"a": 1.0}), spoken], "a b"),
    ]:
        assert kind()(lattices, WEIGHTS, READER).text == text


@pytest.mark.parametrize("kind", FUSIONS)
def test_every_candidate_is_stored_and_gives_words_in_order(kind, random, tmp_path):
    candidates = kind.candidates()
    assert candidates[0] == kind()
    assert len(set(candidates)) == len(candidates) > 1
    storage.save(candidates, tmp_path / "fusions.json")
    assert storage.load(tmp_path / "fusions.json") == candidates
    for fusion in candidates:
        words = fusion([random_lattice(random) for _ in WEIGHTS], WEIGHTS, READER).words
        times = [0, *(time for word in words for time in word[1:3]), 9 + 1e-9]
        assert times == sorted(times)
        assert all(0 < word.confidence <= 1 for word in words)
