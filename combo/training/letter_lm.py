"""The stage that trains a recurrent language model of letters."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
import torch

from combo.common.progress import track
from combo.common.ragged import pack
from combo.language.spelling import Spelling, is_marker
from combo.system.rescoring import SENTENCE_END, WORD_END, LetterNetwork

_LONGEST, _BATCH_LETTERS = 400, 1000  # a longer sentence is learnt as several
_MOST_UPDATES = 10_000  # so that a large text takes fewer epochs, and not hours
_PEAK_RATE, _WARM_UP, _WEIGHT_DECAY = 8e-3, 0.1, 0.1


@torch.enable_grad()
def train_letters(
    sentences: Sequence[Sequence[str]],
    spelling: Spelling,
    width: int,
    epochs: int,
    dropout: float,
    seed: int,
) -> LetterNetwork:
    """The rate warms up, and then falls in a line."""
    texts = sorted((text for words in sentences for text in _texts(words, spelling)), key=len)
    batches, random = pack(texts, len, _BATCH_LETTERS), np.random.default_rng(seed)
    order = np.concatenate([random.permutation(len(batches)) for _ in range(epochs)])
    order = order[:_MOST_UPDATES].tolist()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        network = LetterNetwork("".join(sorted(set("".join(texts)))), width)
        optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY)
        for number, batch in track(enumerate(order), "Letters", len(order)):
            warmth = (number + 1) / math.ceil(_WARM_UP * len(order))
            optimiser.param_groups[0]["lr"] = _PEAK_RATE * min(warmth, 1 - number / len(order))
            optimiser.zero_grad()
            (-network(batches[batch], dropout).sum() / _BATCH_LETTERS).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
    return network


def _texts(words: Sequence[str], spelling: Spelling) -> list[str]:
    sentence = WORD_END.join(spelling.fold(word) for word in words if not is_marker(word))
    lines = textwrap.wrap(sentence, _LONGEST, break_on_hyphens=False)
    return [line + WORD_END + SENTENCE_END for line in lines]
