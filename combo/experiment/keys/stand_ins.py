"""The inputs that are known by something other than all of their content."""

from functools import singledispatch
from typing import Any

import torch

from combo.common import storage
from combo.common.blobs import Blob
from combo.features.dataset import Dataset
from combo.graphs.vocabulary import Vocabulary
from combo.search.engine import Engine
from combo.system.system import System
from combo.training.trainer import Trainer


@singledispatch
def stand_in(value: Any, is_combos: bool) -> list[Any] | None:
    """What takes the place of ``value`` in the key of a stage, combo's or not, if anything does."""
    return None


@stand_in.register
def _device(device: torch.device, _: bool) -> list[Any]:
    """A result serves on any."""
    return []


@stand_in.register
def _blob(blob: Blob, _: bool) -> list[Any]:
    return [blob.digest]


@stand_in.register
def _engine(engine: Engine, _: bool) -> list[Any]:
    return [type(engine)]


@stand_in.register
def _system(system: System, _: bool) -> list[Any]:
    """Its engine is not stored with it, but searches for a first pass."""
    return [type(system), storage.arguments(system), system.engine()]


@stand_in.register
def _dataset(data: Dataset, _: bool) -> list[Any]:
    archives = sorted(data.archives.items())
    unkeyed = {"spool": None, "audio": None}  # the archives' keys cover the sound
    return [type(data), storage.arguments(data) | {"archives": archives} | unkeyed]


@stand_in.register
def _trainer(trainer: Trainer, is_combos: bool) -> list[Any] | None:
    """Only the words of the transcripts count, so that a larger lexicon trains nothing again.

    A stage of combo's that reads other words takes the vocabulary as an input.
    """
    if not is_combos:
        return None
    spoken = sorted({word for each in trainer.data.utterances for word in each.words})
    vocabulary = _pronunciations(trainer.vocabulary, spoken)
    return [type(trainer), storage.arguments(trainer) | {"vocabulary": vocabulary}]


def _pronunciations(vocabulary: Vocabulary, words: list[str]) -> list[Any]:
    labels = vocabulary.encode(words)
    variants, starts = vocabulary.variant_splits.tolist(), vocabulary.phone_splits.tolist()
    phones, scores = vocabulary.phones.tolist(), vocabulary.variant_scores.tolist()
    ways = [
        [(scores[v], phones[starts[v] : starts[v + 1]]) for v in range(*variants[w : w + 2])]
        for w in labels
    ]
    pauses = None if vocabulary.pauses is None else vocabulary.pauses[labels]
    return [ways, pauses, vocabulary.pauses_inside_words]
