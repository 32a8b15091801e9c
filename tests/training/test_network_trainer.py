"""The updates and the resuming that all networks share."""

import copy
import warnings

import pytest
import torch

from combo.common import journal
from combo.common.device import Precision
from combo.language.spelling import DEFAULT_SPELLING
from combo.training import letter_lm
from combo.training.network_trainer import Updater


def rate_share(number):
    return min(number / 3, 1 / number**0.5)


def test_updates_equal_those_of_a_plain_loop_that_sets_the_rate_and_clips(device):
    network = torch.nn.Linear(4, 2).to(device)
    plain = copy.deepcopy(network)
    optimiser = torch.optim.AdamW(network.parameters(), 0.1)
    updater = Updater(network, [optimiser], rate_share, Precision.of("float32", device), 0.5)
    plain_optimiser = torch.optim.AdamW(plain.parameters())
    for number, inputs in enumerate(torch.randn(6, 5, 4).to(device), 1):
        updater.backward(network(inputs).square().sum())
        updater.step()

        plain_optimiser.param_groups[0]["lr"] = 0.1 * rate_share(number)
        plain_optimiser.zero_grad()
        plain(inputs).square().sum().backward()
        torch.nn.utils.clip_grad_norm_(plain.parameters(), 0.5)
        plain_optimiser.step()
    torch.testing.assert_close(network.state_dict(), plain.state_dict(), atol=0, rtol=0)


def test_a_first_update_that_the_scaler_skips_gives_no_warning(monkeypatch):
    network = torch.nn.Linear(1, 1)
    precision = Precision.of("float32", torch.device("cpu"))
    updater = Updater(network, [torch.optim.SGD(network.parameters(), 0.1)], rate_share, precision)
    monkeypatch.setattr(updater._scaler, "step", lambda optimiser: None)
    updater.backward(network.weight.sum())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        updater.step()
    assert not caught


def test_a_model_of_letters_resumes_after_a_kill_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(letter_lm, "_UPDATES_PER_ROUND", 2)
    train_round = letter_lm._LetterTrainer.train_round
    rounds_begun = []

    def train():
        sentences = [["wasi", "pi"], ["kan"]]
        return letter_lm.train_letters(sentences, DEFAULT_SPELLING, 8, 6, 0.3, seed=0)

    def killed_once(trainer):
        rounds_begun.append(len(trainer.history))
        if rounds_begun == [0, 1]:
            raise KeyboardInterrupt
        return train_round(trainer)

    expected = train()
    monkeypatch.setattr(letter_lm._LetterTrainer, "train_round", killed_once)
    with journal.using_journal(journal.Journal(tmp_path)), pytest.raises(KeyboardInterrupt):
        train()
    with journal.using_journal(journal.Journal(tmp_path)):
        resumed = train()
    assert rounds_begun == [0, 1, 1, 2]
    torch.testing.assert_close(resumed.state_dict(), expected.state_dict(), atol=0, rtol=0)
