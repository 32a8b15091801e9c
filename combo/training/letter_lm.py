"""The training of a recurrent language model of letters, which rescores lattices."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from combo.common.device import Precision
from combo.common.journal import add_curve_point
from combo.common.progress import track
from combo.common.ragged import pack
from combo.language.spelling import Spelling, is_marker
from combo.system.rescoring import SENTENCE_END, WORD_END, LetterNetwork
from combo.training.network_trainer import Figures, NetworkTrainer, Updater

_MAX_SENTENCE_LETTERS = 400  # a longer sentence is learnt as several
_BATCH_LETTERS = 1000
_MAX_UPDATES = 10_000  # so that a large text takes fewer epochs, and not hours
_UPDATES_PER_ROUND = 500
_PEAK_RATE = 8e-3
_WARM_UP = 0.1  # the share of the updates in which the learning rate rises
_WEIGHT_DECAY = 0.1
_MAX_GRADIENT_NORM = 1.0
_CURVE = "loss a letter"


def train_letters(
    sentences: Sequence[Sequence[str]],
    spelling: Spelling,
    width: int,
    epochs: int,
    dropout: float,
    seed: int,
) -> LetterNetwork:
    """Train a language model of the letters of ``sentences``, on the CPU. This is a stage of a run.

    Args:
        sentences: The words of each sentence. Markers of noise are left out.
        spelling: The rule that folds the words' capitals.
        width: The size of the LSTM's state.
        epochs: The passes over the text, which are cut short if the text is large.
        dropout: The share of the LSTM's outputs that training drops.
        seed: The seed of the first weights, the order of the batches and the dropout.
    """
    texts = sorted((text for words in sentences for text in _texts(words, spelling)), key=len)
    batches = pack(texts, len, _BATCH_LETTERS)
    random = np.random.default_rng(seed)
    order = np.concatenate([random.permutation(len(batches)) for _ in range(epochs)])
    letters = "".join(sorted(set("".join(texts))))
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        network = LetterNetwork(letters, width)
        _LetterTrainer(network, [batches[index] for index in order[:_MAX_UPDATES]], dropout).train()
    return network


def _texts(words: Sequence[str], spelling: Spelling) -> list[str]:
    """Return a sentence as the network reads it, in several texts if it is very long."""
    sentence = WORD_END.join(spelling.fold(word) for word in words if not is_marker(word))
    lines = textwrap.wrap(sentence, _MAX_SENTENCE_LETTERS, break_on_hyphens=False)
    return [line + WORD_END + SENTENCE_END for line in lines]


class _LetterTrainer(NetworkTrainer):
    """One update for each batch of texts. Every process makes all of them, as they are quick."""

    def __init__(
        self, network: LetterNetwork, batches: Sequence[Sequence[str]], dropout: float
    ) -> None:
        self._network = network
        self._batches = batches
        self._dropout = dropout
        optimiser = torch.optim.AdamW(network.parameters(), _PEAK_RATE, weight_decay=_WEIGHT_DECAY)
        precision = Precision.of("float32", torch.device("cpu"))
        updater = Updater(
            network,
            [optimiser],
            self._rate_share,
            precision,
            _MAX_GRADIENT_NORM,
            is_distributed=False,
        )
        super().__init__(updater)

    def _rate_share(self, number: int) -> float:
        """Return the share of the peak rate at an update. It warms up, and then falls in a line."""
        updates = len(self._batches)
        return min(number / math.ceil(_WARM_UP * updates), 1 - (number - 1) / updates)

    def train_round(self) -> Figures:
        first = self.updater.updates_made
        batches = self._batches[first : first + _UPDATES_PER_ROUND]
        log_probability, letters = 0.0, 0
        for texts in track(batches, f"Letters, round {len(self.history) + 1}", len(batches)):
            total = self._network(texts, self._dropout).sum()
            self.updater.backward(-total / _BATCH_LETTERS)
            self.updater.step()
            log_probability += total.item()
            letters += sum(len(text) for text in texts)
        loss = -log_probability / letters
        add_curve_point(_CURVE, loss)
        return {"training_loss": loss}

    def is_finished(self) -> bool:
        return self.updater.updates_made == len(self._batches)

    def state(self) -> dict[str, Any]:
        return super().state() | {"dropout_generator": torch.get_rng_state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        torch.set_rng_state(state["dropout_generator"])
        for figures in self.history:
            add_curve_point(_CURVE, figures["training_loss"])
