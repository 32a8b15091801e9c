"""Recordings of any length as coarse tracks: a row of features or of phone scores for each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from combo.corpus.pieces import at_pauses, is_long
from combo.features.dataset import Dataset, Utterance
from combo.features.extraction import precomputed, temporary_dataset
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import FILLER
from combo.system.fit import Measure
from combo.timing.phone_loop import phone_loop

if TYPE_CHECKING:
    from lhotse import MonoCut

STEP_SECONDS = 0.03  # about the shortest that a phone can be

_ACOUSTIC_SCALE = 0.3  # of a step's log-likelihoods
_BATCH_FRAMES = 6000  # every state is scored at every step
_WORST_SCORE = -7.0  # against a step's best phone, so that one odd sound decides nothing
_STAYS = 0.6  # the probability that a phone of the filler lasts for another step


class Track(NamedTuple):
    rows: np.ndarray  # one for each step
    times: np.ndarray  # at which each step starts, and the last ends


@dataclass(frozen=True)
class Tracks:
    """The features of some cuts, on disk. A long cut is held in pieces."""

    data: Dataset
    pieces: dict[str, list[tuple[Utterance, float]]]  # by cut, with their starts in it
    frame_shift: float

    @staticmethod
    def of(cuts: Sequence["MonoCut"], front_end: FrontEnd) -> "Tracks":
        parts = [at_pauses(cut) if is_long(cut, untimed=True) else [cut] for cut in cuts]
        data = temporary_dataset([part for own in parts for part in own], front_end)
        utterances = {utterance.id: utterance for utterance in data.utterances}
        pieces = {
            cut.id: [(utterances[part.id], part.start - cut.start) for part in own]
            for cut, own in zip(cuts, parts, strict=True)
        }
        return Tracks(precomputed(data, front_end), pieces, front_end.frame_shift)

    def read(self, cut: "MonoCut", measure: Measure) -> Track:
        """``measure`` gives the rows of each utterance of a batch."""
        return self.read_several([cut], measure)[0]

    @torch.no_grad()
    def read_several(self, cuts: Sequence["MonoCut"], measure: Measure) -> list[Track]:
        """Return the track of each cut. Short cuts share their batches."""
        utterances = [utterance for cut in cuts for utterance, _ in self.pieces[cut.id]]
        data = replace(self.data, utterances=utterances, batch_frames=_BATCH_FRAMES)
        stride = max(1, round(STEP_SECONDS / self.frame_shift))
        measured = (part for index in range(len(data)) for part in measure(data[index], stride))
        tracks = []
        for cut in cuts:
            parts = [(start, next(measured)) for _, start in self.pieces[cut.id]]
            times = [
                start + stride * self.frame_shift * np.arange(len(rows)) for start, rows in parts
            ]
            rows = np.concatenate([rows for _, rows in parts])
            tracks.append(Track(rows, np.concatenate([*times, [cut.duration]])))
        return tracks


def with_filler(log_likelihoods: np.ndarray) -> np.ndarray:
    """The scores of a search by steps. Spoken noise, the filler, gets those of any phones."""
    scores = _ACOUSTIC_SCALE * (log_likelihoods - log_likelihoods.max(1, keepdims=True))
    scores = scores.clip(_WORST_SCORE).astype(np.float32)
    shares, stays = np.full(scores.shape[1], 1 / scores.shape[1]), np.full(scores.shape[1], _STAYS)
    scores[:, FILLER] = np.log(phone_loop(np.exp(scores), shares, stays))
    return scores
