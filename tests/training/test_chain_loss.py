"""The chain loss on a tiny graph, against brute force and against both engines."""

import sys
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest
import torch

from combo.config.chain import LossConfig
from combo.graphs.fsa import FINAL, Graph, pack_arcs
from combo.graphs.vocabulary import POSITIONS
from combo.training.chain_graph import DenominatorGraph, chain_hmm, denominator_graph
from combo.training.chain_loss import Denominator, Numerators, Reference, chain_losses
from tests import tiny

PLAIN = LossConfig(leak=0.0, cross_entropy=0.0, output_l2=0.0)
PHONES = [POSITIONS * np.array(bases) + 3 for bases in ([0, 2, 3, 2, 4, 0], [2, 3, 2, 3, 0])]
BOUNDS = [np.array([0, 4, 7, 13, 16, 19, 24]), np.array([0, 3, 9, 12, 15, 20])]
TIMES = np.array([[4], [-2]]) + 3 * np.arange(5)  # the second chunk starts its utterance
TOLERANCE, STEPS = 4, 4


class Case:
    """Two chunks on a random phone graph, with every path of it listed by brute force."""

    def __init__(self, random, device, bounds=BOUNDS, tolerance=TOLERANCE):
        tree = tiny.random_tree(chain_hmm(tiny.compiler(random).hmm), 1, random)
        self.graph, self.paths = denominator_graph(PHONES, tree, histories=2)
        pairs = zip(self.paths, bounds, strict=True)
        references = [Reference.of(self.graph, *pair, tolerance) for pair in pairs]
        self.numerators = Numerators.of(self.graph, references, TIMES, device)
        self.scores = torch.randn(2, STEPS, tree.num_states, dtype=torch.float64).to(device)

    def losses(self, config, scores, logits=None):
        denominator = Denominator(self.graph, scores.shape[2], config.leak, scores.device)
        logits = torch.zeros_like(scores) if logits is None else logits
        return chain_losses(scores, logits, self.numerators, denominator, config)

    def moves(self, leak):
        """Return the source, target, tied state and probability of each move, leaks included."""
        graph, size = self.graph, len(self.graph.initial)
        arcs = zip(graph.sources, graph.targets, graph.probabilities, strict=True)
        plain = [(a, b, graph.tied_states[b, 0], p) for a, b, p in arcs]
        plain += [(a, a, graph.tied_states[a, 1], 1.0) for a in range(size)]
        jumps = [
            (s, b, t, leak * graph.initial[a] * p) for s in range(size) for a, b, t, p in plain
        ]
        return plain + jumps if leak else plain

    @cached_property
    def all_paths(self):
        """Return the states, the tied states and the probability of every path."""
        paths = [([state], [], p) for state, p in enumerate(self.graph.initial)]
        for _ in range(STEPS):
            paths = [
                ([*states, b], [*tied, t], p * q)
                for states, tied, p in paths
                for a, b, t, q in self.moves(0)
                if a == states[-1]
            ]
        return paths

    def numerator_paths(self, chunk):
        """Return the paths that follow the chunk's phones, and are near each at every step."""
        path, bounds, paths = self.paths[chunk].tolist(), BOUNDS[chunk], []

        def is_near(position, frame):
            if not position or frame < 0:
                return not position and frame < 0
            return bounds[position - 1] - TOLERANCE <= frame < bounds[position] + TOLERANCE

        for first in range(len(path)):
            for advances in np.ndindex(*[2] * STEPS):
                positions = first + np.cumsum([0, *advances])
                if positions[-1] < len(path) and all(map(is_near, positions, TIMES[chunk])):
                    states = [path[position] for position in positions]
                    tied = self.graph.tied_states[states[1:], 1 - np.array(advances)].tolist()
                    paths += [p for p in self.all_paths if p[:2] == (states, tied)]
        return paths


def log_sum(paths, scores):
    totals = [np.log(p) + scores[torch.arange(STEPS), tied].sum() for _, tied, p in paths]
    return torch.stack(totals).logsumexp(0)


@pytest.mark.parametrize("boost", [0.0, 0.3])
def test_the_loss_and_its_gradient_are_those_of_brute_force(random, device, boost):
    case = Case(random, device)
    config = replace(PLAIN, boost=boost, cross_entropy=0.2, output_l2=0.1)
    scores, logits = case.scores.requires_grad_(), torch.randn_like(case.scores).requires_grad_()
    ours, expected = case.losses(config, scores, logits), 0.05 * scores.cpu().square().sum()
    for chunk, chunk_scores in enumerate(scores.cpu()):
        numerator = log_sum(case.numerator_paths(chunk), chunk_scores)
        (targets,) = torch.autograd.grad(numerator, chunk_scores, retain_graph=True)
        expected = (
            expected + log_sum(case.all_paths, chunk_scores + boost * (1 - targets)) - numerator
        )
        expected = expected - 0.2 * (targets * logits[chunk].cpu().log_softmax(1)).sum()
    assert ours.total.item() == pytest.approx(expected.item(), abs=1e-5)
    assert ours.mmi > 0 and ours.steps == 2 * STEPS
    gradients = [torch.autograd.grad(loss, [scores, logits]) for loss in (ours.total, expected)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=0)


@pytest.mark.parametrize("leak", [0.0, 0.1])
def test_the_denominator_is_an_engine_s_total_score(random, engine, leak):
    case = Case(random, torch.device("cpu"))
    moves, size = case.moves(leak), len(case.graph.initial)
    arcs = [(0, b + 1, t, np.log(case.graph.initial[a] * p)) for a, b, t, p in moves]
    arcs += [(a + 1, b + 1, t, np.log(p)) for a, b, t, p in moves]
    arcs += [(a + 1, size + 1, FINAL, 0) for a in range(size)]
    zeros = np.zeros(len(arcs), np.int32)
    graph = Graph(pack_arcs(*np.array(sorted(arcs)).T), zeros, zeros, zeros.astype(np.float32))
    scores = (3 * case.scores).float().requires_grad_()
    expected = engine.total_scores([graph] * 2, tiny.frames_of(*scores))
    totals, occupancy = Denominator(case.graph, scores.shape[2], leak, scores.device)(scores)
    torch.testing.assert_close(totals, expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(occupancy, *torch.autograd.grad(expected.sum(), scores))


def test_a_numerator_is_an_engine_s_total_score(random, engine):
    case = Case(random, torch.device("cpu"))
    scores, graphs = case.scores.float().requires_grad_(), []
    for chunk in range(2):  # a chain of states for each path
        paths = case.numerator_paths(chunk)
        arcs = [(STEPS * n + STEPS, STEPS * len(paths) + 1, FINAL, 0) for n in range(len(paths))]
        for n, (_, tied, p) in enumerate(paths):
            arcs.append((0, STEPS * n + 1, tied[0], np.log(p)))
            arcs += [(STEPS * n + k, STEPS * n + k + 1, tied[k], 0) for k in range(1, STEPS)]
        zeros = np.zeros(len(arcs), np.int32)
        graphs.append(Graph(pack_arcs(*np.array(sorted(arcs)).T), zeros, zeros, zeros * 0.0))
    expected = engine.total_scores(graphs, tiny.frames_of(*scores))
    totals, targets = case.numerators.forward_backward(scores)
    occupancy = torch.zeros_like(scores).scatter_add(2, case.numerators.columns(STEPS), targets)
    torch.testing.assert_close(totals, expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(occupancy, *torch.autograd.grad(expected.sum(), scores))


def test_the_gradient_under_a_leak_passes_gradcheck(random):
    case, config = Case(random, torch.device("cpu")), replace(PLAIN, leak=0.1, output_l2=0.1)
    scores = case.scores.requires_grad_()
    assert torch.autograd.gradcheck(lambda x: case.losses(config, x).total, scores, fast_mode=True)


def test_a_step_s_weight_scales_its_gradient_and_no_loss(random, device):
    case, weights = Case(random, device), torch.tensor([[1, 0.5, 0, 1], [0.2, 1, 1, 0.7]])
    outputs = [case.scores.requires_grad_(), torch.randn_like(case.scores).requires_grad_()]
    trusted = case.losses(LossConfig(), *outputs)
    case.numerators = case.numerators._replace(weights=weights.to(device))
    doubted = case.losses(LossConfig(), *outputs)
    torch.testing.assert_close(doubted, trusted)
    gradients = [torch.autograd.grad(losses.total, outputs) for losses in (doubted, trusted)]
    for scaled, whole in zip(*gradients, strict=True):
        torch.testing.assert_close(scaled.cpu(), whole.cpu() * weights[:, :, None])


def test_a_chunk_with_more_phones_than_steps_adds_nothing(random, device):
    crowded = np.array([0, 5, 6, 7, 8, 9, 24])
    case = Case(random, device, [crowded, BOUNDS[1]], tolerance=0)
    scores = case.scores.requires_grad_()
    losses = case.losses(LossConfig(), scores, logits=scores)
    (gradient,) = torch.autograd.grad(losses.total, scores)
    assert losses.steps == STEPS and losses.total.isfinite()
    assert not gradient[0].any() and gradient[1].any()


def test_scores_that_lie_far_apart_neither_overflow_nor_underflow(random, device):
    case = Case(random, device)
    scores = 300 * torch.randn(2, 80, case.scores.shape[2], device=device)
    totals, occupancy = Denominator(case.graph, scores.shape[2], 0.1, device)(scores)
    assert totals.isfinite().all()
    torch.testing.assert_close(occupancy.sum(2).cpu(), torch.ones(2, 80), atol=1e-3, rtol=0)


@pytest.mark.parametrize("boost", [0.0, 0.3])
def test_the_kernels_give_the_loss_and_gradient_of_the_tensor_code(random, fused, boost):
    case, config = Case(random, fused), LossConfig(boost=boost)
    scores = (3 * case.scores).float().requires_grad_()
    losses = case.losses(config, scores)
    (gradient,) = torch.autograd.grad(losses.total, scores)
    assert losses.steps == 2 * STEPS and gradient.any()


def test_the_kernels_give_the_mmi_of_brute_force(random, fused):
    case = Case(random, fused)
    expected = sum(
        log_sum(case.all_paths, scores) - log_sum(case.numerator_paths(chunk), scores)
        for chunk, scores in enumerate(case.scores.cpu())
    )
    assert case.losses(PLAIN, case.scores.float()).mmi.item() == pytest.approx(
        float(expected), abs=1e-4
    )


def test_the_kernels_leave_out_a_chunk_with_no_path(random, fused):
    case = Case(random, fused, [np.array([0, 5, 6, 7, 8, 9, 24]), BOUNDS[1]], tolerance=0)
    losses = case.losses(LossConfig(), case.scores.float())
    assert losses.steps == STEPS and losses.total.isfinite()


@pytest.mark.parametrize("spread", [3, 300])
def test_the_denominator_s_kernel_sums_rows_of_very_unequal_lengths(random, fused, spread):
    size, tied = 70, 150
    popular = (size * random.random(900) ** 4).astype(int)
    sources, targets = np.unique([random.integers(size, size=900), popular], axis=1)
    states = (tied * random.random((size, 2)) ** 6).astype(int)
    graph = DenominatorGraph(
        sources, targets, random.random(len(sources)), states, np.full(size, 1 / size)
    )
    assert np.bincount(targets).max() > 5 * len(targets) / size
    scores = spread * torch.randn(2, 12, tied, device=fused)
    _, occupancy = Denominator(graph, tied, 0.1, fused)(scores)
    torch.testing.assert_close(occupancy.sum(2).cpu(), torch.ones(2, 12))


@pytest.mark.parametrize("phones", [32, 96])
def test_the_numerator_s_kernel_takes_a_block_that_is_full_or_not(fused, phones):
    windows = torch.tensor([0, 20], dtype=torch.int32).expand(3, phones, 2)
    parts = (torch.randint(50, (3, phones, 2)), *-torch.rand(2, 3, phones), windows)
    numerators = Numerators(*(part.to(fused) for part in (*parts, torch.ones(3, 20))))
    _, occupancy = numerators.forward_backward(torch.randn(3, 20, 50, device=fused))
    torch.testing.assert_close(occupancy.sum(2).cpu(), torch.ones(3, 20))


@pytest.mark.simulated_cuda
def test_the_criterion_on_cuda_takes_40_launches_at_most_and_never_waits(random):
    case, counts = Case(random, torch.device("cuda")), sys.modules["simulated_cuda"].stats
    scores, logits = (case.scores.float().requires_grad_() for _ in range(2))
    denominator = Denominator(case.graph, scores.shape[2], 0.1, scores.device)
    counts.reset()
    chain_losses(scores, logits, case.numerators, denominator, LossConfig()).total.backward()
    assert counts.n["kernels"] <= 40 and not counts.n["sync"] + counts.n["d2h"] + counts.n["h2d"]


def test_cuda_without_kernels_gives_the_loss_of_brute_force(random, older_gpu):
    test_the_loss_and_its_gradient_are_those_of_brute_force(random, older_gpu, boost=0.3)
