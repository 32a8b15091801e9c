"""The lattice-free loss of scores and texts, against enumeration of all paths and against k2."""

import copy
import logging
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import distributed, nn

import combo
from combo.config.decoding import DecodeConfig
from combo.config.features import FeatureConfig
from combo.features.front_end import FrontEnd
from combo.graphs.compiler import phone_bigram
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import POSITIONS, SILENCE
from combo.search.lattice import Weights
from combo.system.model import AcousticModel
from tests import tiny
from tests.recorded_graphs import waits

TEXTS, LENGTHS = ["ab a", "", "bab"], [4, 2, 3]


@pytest.fixture
def system(random):
    compiler = tiny.compiler(random)
    front_end = FrontEnd(FeatureConfig(), 16000)
    model = AcousticModel(front_end, compiler.hmm, compiler.tree, nn.Identity())
    unigram = Grammar.build(tiny.ngram_model(1, random), compiler.vocabulary)
    graph = compiler.decoding_graph(unigram)
    return combo.System(model, compiler.vocabulary, graph, unigram, DecodeConfig(), Weights(10))


@pytest.fixture
def scores(system):
    return 10 * torch.randn(3, 4, system.num_states)


def with_gradient(loss, scores, lengths=LENGTHS, texts=TEXTS):
    scores = scores.detach().requires_grad_()
    value = loss(scores, lengths, texts)
    value.sum().backward()
    return value.detach().cpu(), scores.grad.cpu()


def enumerated_loss(system, scores, text, boost):
    """Score every path of the phone graph, and find the text's among them by their phones."""
    hmm, vocabulary = system.model.hmm, system.vocabulary
    graph = system.compiler.phone_graph(phone_bigram(system.weak_lm, vocabulary, hmm))
    pause, pattern = f"({SILENCE},)?", ""
    for label in vocabulary.encode(text.split()):
        variants = range(*vocabulary.variant_splits[label : label + 2])
        spans = (vocabulary.phones[slice(*vocabulary.phone_splits[v : v + 2])] for v in variants)
        pattern += pause + "(" + "|".join("".join(f"{p}," for p in span) for span in spans) + ")"

    arcs = np.array(list(tiny.paths(graph, len(scores))))
    transitions = graph.transitions[arcs[:, :-1]]
    phones = hmm.transitions.phone[transitions]
    is_text = [
        bool(re.fullmatch(pattern + pause, "".join(f"{phone}," for phone in row[begins])))
        for row, begins in zip(phones, hmm.begins_phone[transitions], strict=True)
    ]
    labels = torch.tensor(graph.labels[arcs[:, :-1]]).long()
    totals = 0.1 * scores.T.gather(0, labels).sum(1) + torch.tensor(graph.scores[arcs].sum(1))
    best = phones[is_text][int(totals[is_text].argmax())]
    errors = ((phones // POSITIONS != best // POSITIONS) & (phones != SILENCE)).sum(1)
    return (totals + boost * torch.tensor(errors)).logsumexp(0) - totals[is_text].logsumexp(0)


@pytest.mark.parametrize("boost", [0.0, 0.3])
def test_the_loss_and_its_gradient_are_those_of_brute_force(system, scores, device, boost):
    def enumerated(scores, lengths, texts):
        rows = zip(scores, lengths, texts, strict=True)
        return torch.stack([enumerated_loss(system, s[:n], text, boost) for s, n, text in rows])

    actual = with_gradient(combo.LatticeFreeLoss(system, boost, "none"), scores.to(device))
    torch.testing.assert_close(actual, with_gradient(enumerated, scores), atol=1e-4, rtol=1e-4)


def test_the_kernels_give_the_same_loss(system, scores, request):
    loss = combo.LatticeFreeLoss(system, 0.3)
    expected = with_gradient(loss, scores)
    torch.testing.assert_close(
        with_gradient(loss, scores.to(request.getfixturevalue("fused"))), expected
    )


@pytest.mark.parametrize("boost", [0.0, 0.3])
def test_the_gradient_is_that_of_finite_differences(system, scores, boost):
    loss, scores = combo.LatticeFreeLoss(system, boost, "none"), scores.double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: loss(x, LENGTHS, TEXTS), scores, fast_mode=True)


def test_k2_gives_the_same_loss_and_gradient(system, k2):
    from combo.search.k2_engine import to_k2

    bigram = phone_bigram(system.weak_lm, system.vocabulary, system.model.hmm)

    def as_in_icefall(scores, lengths, texts):
        segments = torch.tensor([[i, 0, n] for i, n in enumerate(lengths)], dtype=torch.int32)
        dense = k2.DenseFsaVec(0.1 * scores, segments)

        def totals(graphs):
            fsas = k2.arc_sort(k2.create_fsa_vec([to_k2(graph) for graph in graphs]))
            return k2.intersect_dense(fsas, dense, 1e4).get_tot_scores(True, True).float()

        numerators = system.compiler.training_graphs([text.split() for text in texts], bigram)
        return totals([system.compiler.phone_graph(bigram)] * len(texts)) - totals(numerators)

    batch = (10 * torch.randn(3, 90, system.num_states), [90, 41, 7], ["ab a bab eh", "", "bab"])
    actual = with_gradient(combo.LatticeFreeLoss(system, reduction="none"), *batch)
    torch.testing.assert_close(actual, with_gradient(as_in_icefall, *batch), atol=1e-3, rtol=1e-4)


def test_padding_and_the_rest_of_the_batch_never_matter(system, scores, device):
    loss = combo.LatticeFreeLoss(system, 0.3, "none")
    padded = torch.full((3, 9, system.num_states), math.nan)
    for row, length in enumerate(LENGTHS):
        padded[row, :length] = scores[row, :length]
    values, gradient = with_gradient(loss, padded.to(device), torch.tensor(LENGTHS).to(device))
    assert not gradient[padded.isnan()].any()
    for row, length in enumerate(LENGTHS):
        alone = with_gradient(loss, scores[None, row, :length], [length], [TEXTS[row]])
        torch.testing.assert_close(alone, (values[None, row], gradient[None, row, :length]))


@pytest.mark.parametrize("boost", [0.0, 0.3])
@pytest.mark.parametrize("short", [0, 2])
def test_an_utterance_too_short_for_its_text_is_counted_and_left_out(
    system, scores, device, caplog, boost, short
):
    unreduced, total, mean = (
        combo.LatticeFreeLoss(system, boost, r) for r in ("none", "sum", "mean")
    )
    scores, lengths = scores.to(device), [4, 2, short]
    fitting, _ = with_gradient(unreduced, scores)
    values, gradient = with_gradient(unreduced, scores, lengths)
    assert values.tolist() == pytest.approx([*fitting[:2].tolist(), math.inf])
    assert gradient.isfinite().all() and gradient[0].any() and not gradient[2].any()
    assert unreduced.masked == 1 and f"{short} steps for 'bab'" in caplog.text
    torch.testing.assert_close(with_gradient(total, scores, lengths), (values[:2].sum(), gradient))
    torch.testing.assert_close(
        with_gradient(mean, scores, lengths), (values[:2].mean(), gradient / 2)
    )

    value, gradient = with_gradient(mean, scores, [short] * 3, ["bab"] * 3)
    assert value == math.inf and not gradient.any() and mean.masked == 4


@pytest.mark.parametrize("overflow", [math.nan, math.inf])
def test_scores_that_have_overflowed_do_not_pass_for_a_short_utterance(system, scores, overflow):
    loss = combo.LatticeFreeLoss(system)
    scores[0, 1] = overflow
    value, gradient = with_gradient(loss, scores)
    # A gradient scaler skips an update only if it finds a gradient that is not finite.
    assert value.isnan() and not gradient.isfinite().all() and not loss.masked


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_scores_under_autocast_are_summed_in_float32(system, scores, device, dtype):
    loss, scores = combo.LatticeFreeLoss(system, 0.3), (scores + 100).to(device, dtype)
    expected, gradient = with_gradient(loss, scores.float())
    with torch.autocast(device.type):
        actual = with_gradient(loss, scores)
    torch.testing.assert_close(actual, (expected, gradient.to(dtype)))


def test_texts_are_taken_as_users_write_them(system, scores, caplog):
    loss = combo.LatticeFreeLoss(system)
    assert loss(scores, LENGTHS, ("Ab, a!", " ", "“BAB”\n")) == loss(scores, LENGTHS, TEXTS)
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            with_unknown = loss(scores, LENGTHS, ["ab zebra", "", "bab"])
    assert with_unknown == loss(scores, LENGTHS, ["ab <unk>", "", "bab"]) and not loss.masked
    assert caplog.text.count("zebra") == 1


def test_the_loss_holds_none_of_the_weights_of_its_system(system):
    hybrid = system.with_emissions(nn.Linear(13, system.num_states))
    assert hybrid.state_dict() and not combo.LatticeFreeLoss(hybrid).state_dict()


def test_scores_are_weighed_as_a_search_of_the_new_module_will_weigh_them(system, scores):
    plain = combo.LatticeFreeLoss(system)(12 * scores, LENGTHS, TEXTS)
    system.model.score_scale = 12.0  # as in a hybrid
    loss, own = combo.LatticeFreeLoss(system), system.with_emissions(nn.Identity())
    torch.testing.assert_close(loss(scores, LENGTHS, TEXTS), plain)
    assert loss.acoustic_scale == own.model.score_scale * own.config.pruning.acoustic_scale


def test_wrong_arguments_say_what_is_wanted(system, scores):
    loss = combo.LatticeFreeLoss(system)
    for arguments, wanted in [
        ((scores.numpy(), LENGTHS, TEXTS), "tensor of floats"),
        ((scores[0], LENGTHS, TEXTS), "utterances, steps"),
        ((scores[:, :, 1:], LENGTHS, TEXTS), "with_emissions"),
        ((scores, [12, 6, 9], TEXTS), "not its frames"),
        ((scores, [4, 2], TEXTS), "whole number"),
        ((scores, [4, -1, 3], TEXTS), "whole number"),
        ((scores, torch.ones(3), TEXTS), "whole number"),
        ((scores, None, TEXTS), "whole number"),
        ((scores, LENGTHS, "abc"), "a string for each"),
        ((scores, LENGTHS, [["a"]] * 3), "a string for each"),
    ]:
        with pytest.raises(combo.ComboError, match=wanted):
            loss(*arguments)
    fusion = combo.load(Path(__file__).parents[1] / "data" / "format-1" / "rover")
    for arguments, wanted in [
        ((fusion,), "one system"),
        ((system, -1), "not negative"),
        ((system, 0, "average"), "mean, sum or none"),
    ]:
        with pytest.raises(combo.ComboError, match=wanted):
            combo.LatticeFreeLoss(*arguments)


@pytest.mark.simulated_cuda
def test_launches_and_waits_on_cuda_do_not_grow_with_the_batch(system):
    loss, counts = combo.LatticeFreeLoss(system, 0.1), sys.modules["simulated_cuda"].stats
    for size in (4, 32):
        scores = torch.randn(size, 200, system.num_states, device="cuda", requires_grad=True)
        counts.reset()
        loss(scores, [200] * size, ["ab a bab"] * size).backward()
        assert counts.n["kernels"] <= 4 * 200 + 150 and waits() <= 5


def train_in_a_process(rank, folder, loss, network, frames):
    """The second process has one batch that is left out whole, and must still take part."""
    distributed.init_process_group("gloo", f"file://{folder}/group", rank=rank, world_size=2)
    parallel, own = nn.parallel.DistributedDataParallel(network), slice(rank, None, 2)
    for lengths in (LENGTHS, [4, 0, 3]):
        loss(parallel(frames[own]), lengths[own], TEXTS[own]).backward()
    torch.save(network.weight.grad, folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux", reason="it names the loopback device of Linux")
def test_two_processes_get_the_gradient_of_one(system, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    loss, frames = combo.LatticeFreeLoss(system, 0.3, "sum"), torch.randn(3, 4, 5)
    network = nn.Linear(5, system.num_states)
    arguments = (tmp_path, loss, copy.deepcopy(network), frames)
    torch.multiprocessing.spawn(train_in_a_process, arguments, nprocs=2)
    for lengths in (LENGTHS, [4, 0, 3]):
        loss(network(frames), lengths, TEXTS).backward()
    for rank in range(2):  # DistributedDataParallel averages over the processes.
        torch.testing.assert_close(2 * torch.load(tmp_path / f"{rank}.pt"), network.weight.grad)
