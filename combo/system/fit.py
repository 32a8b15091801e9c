"""How well aligned phones fit their audio, against the phones that would fit it best."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from combo.common.parallel import shared_map
from combo.features.dataset import Batch, Dataset
from combo.features.frames import Frames
from combo.graphs.vocabulary import FILLER, PAUSE, POSITIONS
from combo.system.alignment import Alignment, by_utterance
from combo.system.model import AcousticModel

Measure = Callable[[Batch, int], Sequence[np.ndarray]]  # given the frames in a step


class Shortfalls(NamedTuple):
    """The log-likelihood by which the aligned phone trails the best, at some frames of speech.

    Unlike the likelihood itself, it depends little on the voice or on noise. Speech is what is
    aligned to a phone, or is aligned to a pause and sounds like a phone.
    """

    frames: np.ndarray
    values: np.ndarray

    def mean(self, first: float = 0, end: float = np.inf) -> float:
        """Return the mean from frame ``first`` up to ``end``, or zero if none there is speech."""
        values = self.values[(first <= self.frames) & (self.frames < end)]
        return float(values.mean()) if len(values) else 0.0


def measure_fits(
    model: AcousticModel, data: Dataset, best_paths: Sequence[Alignment], stride: int
) -> Iterator[tuple[str, Shortfalls | None]]:
    """Yield the id of each utterance with its shortfalls, or with None if it does not align.

    One frame in ``stride`` is scored.
    """
    measure, paths = phone_scores(model), by_utterance(best_paths, data)

    def of_utterance(name: str, scores: np.ndarray) -> Shortfalls | None:
        if not len(path := paths[name].transitions[::stride]):
            return None
        phones = model.hmm.transitions.phone[path] // POSITIONS
        is_speech = (phones != FILLER) & ((phones != PAUSE) | (scores.argmax(1) > FILLER))
        behind = scores.max(1) - scores[np.arange(len(scores)), phones]
        return Shortfalls(stride * np.flatnonzero(is_speech), behind[is_speech])

    def of_batch(index: int) -> list[tuple[str, Shortfalls | None]]:
        pairs = zip(data.groups[index], measure(data[index], stride), strict=True)
        return [(utterance.id, of_utterance(utterance.id, scores)) for utterance, scores in pairs]

    for batch in shared_map(of_batch, range(len(data)), "Checking the fit"):
        yield from batch


def phone_scores(model: AcousticModel) -> Measure:
    """The log-likelihood of each base phone's best tied state, at one frame of each step."""
    phones, states = model.tree.states_by_phone()
    owners, members = (torch.from_numpy(each).to(model.device).long() for each in (phones, states))

    def measure(batch: Batch, stride: int) -> list[np.ndarray]:
        frames = _thinned(model.frames(batch), stride)
        scores = model.emissions_for(batch)(frames.values).index_select(1, members)
        best = scores.new_full((len(scores), len(model.hmm.inventory)), -torch.inf)
        best.scatter_reduce_(1, owners.expand_as(scores), scores, "amax")
        return np.split(best.cpu().numpy(), frames.splits[1:-1])

    return measure


def _thinned(frames: Frames, stride: int) -> Frames:
    parts = [part[::stride] for part in frames.values.split(frames.lengths.tolist())]
    return Frames(torch.cat(parts), np.array([len(part) for part in parts]))
