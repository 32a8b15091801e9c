"""The factorised TDNN: its layers, its frame rate, and scores that padding does not change."""

import numpy as np
import pytest
import torch
from torch.nn.functional import conv1d, pad

from combo import ComboError
from combo.emissions.base import Decodable
from combo.emissions.streams import UtteranceStreams
from combo.emissions.tdnn import FactorisedLayer, FactorisedTdnn, SemiOrthogonal, SharedDropout
from tests import tiny


def network(inputs, subsampling=3):
    model = FactorisedTdnn(inputs, 4, 8, 2, 2, subsampling=subsampling).eval()
    torch.nn.init.normal_(model.output.weight)
    return model


def test_a_layer_is_two_convolutions_and_a_bypass():
    layer, values = FactorisedLayer(6, 2, dropout=0.3).eval(), torch.randn(3, 7, 6)
    first = layer.narrow.weight.view(2, 2, 6).transpose(1, 2).flip(2)
    second = layer.widen.view(6, 2, 2).transpose(1, 2)
    narrow = conv1d(pad(values.mT, (1, 0)), first)
    wide = conv1d(pad(narrow, (0, 1)), second, layer.bias).mT.relu()
    torch.testing.assert_close(layer(values), wide / 1.001**0.5 + 0.66 * values)


@pytest.mark.parametrize("subsampling", [1, 3, 4])
def test_every_utterance_gets_a_step_for_each_run_of_frames(subsampling):
    frames = tiny.frames_of(*(torch.randn(length, 5) for length in range(8)))
    with torch.no_grad():
        scores = Decodable(network(5, subsampling), frames).scores()
    assert len(scores.values) == np.ceil(frames.lengths / subsampling).sum()


def test_the_constraint_makes_rows_orthogonal_and_keeps_their_length():
    layer = SemiOrthogonal(30, 6)
    layer.weight.data = 3 * (layer.weight.data + 0.03 * torch.randn(6, 30))
    for _ in range(4):
        layer.constrain()
    products = (layer.weight @ layer.weight.T).detach()
    torch.testing.assert_close(products, products[0, 0] * torch.eye(6), atol=1e-3, rtol=0)
    assert products[0, 0] == pytest.approx(9, rel=0.15)


def test_dropout_is_the_same_all_through_an_utterance():
    dropped = SharedDropout(0.2)(torch.ones(50, 4, 50))
    assert torch.equal(dropped[:, 0], dropped[:, 3])
    assert 0.6 <= dropped.min() < 0.62 and 1.38 < dropped.max() <= 1.4


def test_streams_add_a_network_s_steps_and_the_middle_frames_of_gaussians(device):
    first, gaussians = network(5).to(device), tiny.mixtures([2, 1, 3, 1], 2).to(device)
    streams = UtteranceStreams([first, gaussians], [5, 2], [0.7, 0.1])
    values = torch.randn(7, 7, device=device)
    with torch.no_grad():
        actual = Decodable(streams, tiny.frames_of(values)).scores().values
        alone = Decodable(first, tiny.frames_of(values[:, :5])).scores().values
    torch.testing.assert_close(actual, 0.7 * alone + 0.1 * gaussians(values[[1, 4, 6], 5:]))
    with pytest.raises(ComboError, match="one subsampling"):
        UtteranceStreams([network(5), network(5, 2)], [5, 5], [0.5, 0.5])


@pytest.mark.parametrize("subsampling", [1, 3, 4])
@torch.no_grad()
def test_padding_changes_no_score(subsampling):
    model, utterances = network(5, subsampling), [torch.randn(n, 5) for n in (1, 8, 9, 10, 23)]
    padded = torch.nn.utils.rnn.pad_sequence(utterances, batch_first=True)
    together = model(padded, torch.tensor([len(utterance) for utterance in utterances]))
    for utterance, row in zip(utterances, together, strict=True):
        (alone,) = model(utterance[None], torch.tensor([len(utterance)]))
        torch.testing.assert_close(row[: len(alone)], alone)


@pytest.mark.cuda
@torch.no_grad()
def test_cuda_scores_in_a_few_calls_of_16_bits_and_gives_each_utterance_the_same_in_any_batch():
    model, utterances = network(5), [torch.randn(n, 5) for n in (*range(100, 120), 0, 1, 3000)]
    expected = Decodable(model, tiny.frames_of(*utterances)).scores()
    utterances, calls = [utterance.cuda() for utterance in utterances], []
    model.cuda().output.register_forward_hook(
        lambda *arguments: calls.append(arguments[2].element_size())
    )
    actual = Decodable(model, tiny.frames_of(*utterances)).scores()
    assert calls == [2] * 3
    assert (actual.values.cpu() - expected.values).norm() < 0.03 * expected.values.norm()
    for index in (0, 7, 21, 22):
        alone = Decodable(model, tiny.frames_of(utterances[index])).scores()
        assert torch.equal(alone.values, actual.select([index]).values)
