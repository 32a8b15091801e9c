"""Every criterion against enumeration of a tiny lattice, on both engines."""

from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from combo.config.decoding import EXHAUSTIVE, Pruning
from combo.config.features import FeatureConfig
from combo.emissions.base import Decodable
from combo.features.dataset import Batch, Utterance
from combo.features.front_end import FrontEnd
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import OUTSIDE
from combo.graphs.vocabulary import SILENCE
from combo.search.native_engine import NativeEngine
from combo.system.aligner import Aligner
from combo.system.model import AcousticModel
from combo.training.mmi_mpe_losses import LatticeFreeMmi, Mmi, Mpe
from combo.training.mmi_mpe_supervision import GraphMaker, LatticeMaker, with_reference
from tests import tiny

SCALE = 0.5


def setting(random, engine, *utterances, beam=5.0):
    """Utterances are (words, frames). The model's frames are its scores."""
    compiler = tiny.compiler(random)
    model = AcousticModel(
        FrontEnd(FeatureConfig(), 16000), compiler.hmm, compiler.tree, nn.Identity()
    )
    lm = tiny.ngram_model(1, random)
    weak_lm = Grammar.build(lm, compiler.vocabulary)
    aligner = Aligner(model, compiler.vocabulary, engine, Pruning(99, 0, 9999, SCALE))
    frames = tiny.frames_of(*(2 * torch.randn(n, compiler.tree.num_states) for _, n in utterances))
    batch = Batch([Utterance("", "", words, n) for words, n in utterances], {"mfcc": frames})
    lattices = LatticeMaker(aligner, weak_lm, Pruning(99, beam, 9999, SCALE))
    graphs = GraphMaker(aligner, weak_lm)
    return SimpleNamespace(**locals())


def phone_spans(hmm, transitions):
    """(phone, the set of its frames) along a path."""
    numbers = np.cumsum(hmm.transitions.source[transitions] == OUTSIDE)
    spans = [list(span) for _, span in groupby(range(len(numbers)), numbers.__getitem__)]
    return [(hmm.transitions.phone[transitions[span[0]]], set(span)) for span in spans]


def phone_accuracy(spans, reference):
    return sum(
        max(len(f & g) / len(g) * (1 + (phone // 4 == truth // 4)) - 1 for truth, g in reference)
        for phone, f in spans
        if phone != SILENCE
    )


def enumerate_lattice(case, scores):
    """Each path's score, frame errors and accuracy, and whether it is the reference."""
    hmm, (competitors,) = case.model.hmm, case.lattices.decoder.decode_batch(case.batch)
    (alignment,) = case.aligner.search(case.batch)
    aligned, _ = with_reference(competitors, case.lattices.reference_lattice(*alignment))
    lattice, reference = aligned.lattice, case.aligner.align_batch(case.batch)
    truth, rows = hmm.transitions.phone[reference.transitions], []
    for path in tiny.paths(lattice):
        steps = np.concatenate([np.flatnonzero(aligned.arcs == arc) for arc in path])
        transitions, words = aligned.transitions[steps], lattice.labels[path]
        phones = hmm.transitions.phone[transitions]
        is_right = np.array_equal(transitions, reference.transitions) and (
            words[words > 0].tolist()
            == case.compiler.vocabulary.encode(case.batch.utterances[0].words)
        )
        acoustic = scores[range(len(steps)), aligned.states[steps].tolist()].sum()
        rows.append(
            (
                float(lattice.scores[path].sum()) + SCALE * acoustic,
                ((phones // 4 != truth // 4) & (phones != SILENCE)).sum(),
                phone_accuracy(
                    *(phone_spans(hmm, steps) for steps in (transitions, reference.transitions))
                ),
                is_right,
            )
        )
    totals, *rest = zip(*rows, strict=True)
    return torch.stack(totals), *(torch.tensor(np.array(column)) for column in rest)


def loss_of(criterion, supervision, case, scores, engine):
    return criterion(
        supervision, supervision.scores(Decodable.of(case.frames.with_values(scores))), engine
    )


def assert_same_with_gradients(found, expected, scores):
    assert found.item() == pytest.approx(expected.item(), abs=1e-3)
    ours, theirs = (
        torch.autograd.grad(loss, scores, retain_graph=True)[0] for loss in (found, expected)
    )
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


@pytest.mark.parametrize("beam", [1.0, 6.0, 14.0])
@pytest.mark.parametrize("words", [("ab", "a"), ("eh",)])
def test_lattice_criteria_equal_enumeration(random, engine, words, beam):
    case = setting(random, engine, (words, 5), beam=beam)
    scores = (case.frames.values + torch.randn_like(case.frames.values)).requires_grad_()
    supervision = case.lattices(case.batch)
    totals, errors, accuracies, is_right = enumerate_lattice(case, scores)
    assert is_right.sum() == 1

    for boost in (0.0, 0.3):
        expected = (totals + boost * errors).logsumexp(0) - totals[is_right]
        found = loss_of(Mmi(SCALE, boost), supervision, case, scores, engine)
        assert_same_with_gradients(found, expected, scores)
    expected = accuracies[is_right] - totals.softmax(0) @ accuracies.float()
    assert_same_with_gradients(
        loss_of(Mpe(SCALE), supervision, case, scores, engine), expected, scores
    )


def test_an_added_reference_scores_as_it_does_in_the_denominator_graph(random, engine):
    case = setting(random, engine, (("ab", "a"), 5), beam=99.0)
    narrow = LatticeMaker(case.aligner, case.weak_lm, Pruning(99, 0, 9999, SCALE))
    reference = case.aligner.align_batch(case.batch)
    graph, words = narrow.decoder.graph, case.compiler.vocabulary.encode(("ab", "a"))
    (expected,) = [
        graph.scores[path].sum()
        for path in tiny.paths(graph, 5)
        if np.array_equal(graph.transitions[path[:-1]], reference.transitions)
        and [word for word in graph.words[path] if word] == words
    ]
    supervision = narrow(case.batch)
    (lattice,) = supervision.lattices.lattices
    assert len(list(tiny.paths(lattice))) == 2
    assert lattice.scores[supervision.on_reference].sum() == pytest.approx(expected, abs=1e-3)


def lattice_free(case, boost):
    pruning = Pruning(**vars(EXHAUSTIVE) | {"acoustic_scale": SCALE})
    return LatticeFreeMmi(case.graphs.denominator(), case.model.tree, pruning, boost)


@pytest.mark.parametrize("boost", [0.0, 0.3])
def test_lattice_free_mmi_equals_enumeration(random, engine, boost):
    case = setting(random, engine, (("ab", "a"), 4))
    criterion, supervision = lattice_free(case, boost), case.graphs(case.batch)
    scores, phones = case.frames.values.requires_grad_(), case.model.hmm.transitions.phone
    truth = phones[supervision.reference.transitions]

    def enumerated(graph):
        return {
            tuple(graph.transitions[path[:-1]]): float(graph.scores[path].sum())
            + SCALE * scores[range(4), graph.labels[path[:-1]].tolist()].sum()
            for path in tiny.paths(graph, 4)
        }

    everything = enumerated(criterion.denominator)
    path_phones = phones[np.array(list(everything))]
    errors = torch.tensor(((path_phones // 4 != truth // 4) & (path_phones != SILENCE)).sum(1))
    expected = (torch.stack(list(everything.values())) + boost * errors).logsumexp(0)
    expected = expected - everything[tuple(supervision.reference.transitions)]
    assert_same_with_gradients(
        loss_of(criterion, supervision, case, scores, engine), expected, scores
    )


def test_lattice_free_mmi_searches_again_where_the_beam_leaves_no_path(random, engine):
    case = setting(random, engine, (("a",), 3), (("ab", "a"), 4))
    exact, supervision = lattice_free(case, 0.0), case.graphs(case.batch)
    narrow = replace(exact, pruning=replace(exact.pruning, beam=30.0, max_active=10_000))
    scores = case.frames.values.requires_grad_()

    def total_scores(graphs, frames, pruning):
        totals = engine.total_scores(graphs, frames, pruning)
        is_lost = [pruning == narrow.pruning and length == 4 for length in frames.lengths]
        return totals.masked_fill(totals.new_tensor(is_lost).bool(), -torch.inf)

    found = loss_of(narrow, supervision, case, scores, SimpleNamespace(total_scores=total_scores))
    assert_same_with_gradients(found, loss_of(exact, supervision, case, scores, engine), scores)


def criteria(case):
    lattices = case.lattices(case.batch)
    yield from [(Mmi(SCALE), lattices), (Mmi(SCALE, 0.2), lattices), (Mpe(SCALE), lattices)]
    yield lattice_free(case, 0.2), case.graphs(case.batch)


def test_every_criterion_passes_gradcheck(random):
    case = setting(random, NativeEngine(), (("ab",), 4), (("a",), 2))
    scores = case.frames.values.double().requires_grad_()
    for criterion, supervision in criteria(case):
        assert torch.autograd.gradcheck(
            lambda x, c=criterion, s=supervision: loss_of(c, s, case, x, case.engine), scores
        )


@pytest.mark.parametrize("others", [0, 2])
def test_an_utterance_without_a_path_is_masked_and_counted(random, engine, others):
    case = setting(random, engine, (("bab", "bab"), 3), (("a",), 0), *[(("ab",), 5)] * others)
    scores = case.frames.values.clone().requires_grad_()
    for criterion, supervision in criteria(case):
        loss = loss_of(criterion, supervision, case, scores, engine)
        (gradient,) = torch.autograd.grad(loss, scores)
        assert supervision.masked == 2
        assert loss.isfinite()
        assert not gradient[:3].any()
        assert gradient.isfinite().all()
        assert gradient.any() == bool(others)
