"""From a lattice to words, and the weights under which those are most often right."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from combo.common.progress import track
from combo.graphs.vocabulary import UNKNOWN_WORD
from combo.scoring.errors import comparable, count_errors
from combo.scoring.hypotheses import Hypothesis, Word, without_overlaps
from combo.search.frame_posteriors import FramePosteriors, TimedWords, arc_words
from combo.search.lattice import Lattice, Weights

CONFIDENCE_SCALE = 0.5  # on path scores, which at full scale are too sure of wrong words


@dataclass(frozen=True)
class LatticeReader:
    """Pauses and unknown words are left out of all that is read."""

    words: Sequence[str]  # by label
    frame_shift: float  # seconds

    def hypothesis(
        self,
        lattice: Lattice,
        weights: Weights,
        nbest: int = 1,
        posterior_scale: float = CONFIDENCE_SCALE,
    ) -> Hypothesis:
        """The best path. A word's confidence is its highest posterior at any of its frames."""
        arcs = arc_words(lattice, weights, posterior_scale)
        chosen = arcs.take(_spoken(lattice, lattice.best_path(weights)))
        frames = FramePosteriors(arcs.take(np.isin(arcs.labels, chosen.labels)))
        best = self.read(chosen._replace(posteriors=frames.peaks(chosen)))
        if nbest == 1:
            return best
        paths = lattice.nbest(weights, nbest, hidden=UNKNOWN_WORD)
        texts = [" ".join(self._texts(lattice, path)) for path in paths]
        others = [text for text in texts if text != best.text]
        return Hypothesis(best.words, tuple(others[: nbest - 1]))

    def read(self, words: TimedWords) -> Hypothesis:
        """Labels as text, frames as seconds, and posteriors as confidences."""
        labels, starts, ends, posteriors = words.take(words.labels > UNKNOWN_WORD)
        texts = [self.words[label] for label in labels.tolist()]
        columns = (self.frame_shift * starts, self.frame_shift * ends, posteriors.clip(0, 1))
        return Hypothesis(without_overlaps([*map(Word, texts, *(c.tolist() for c in columns))]))

    def _texts(self, lattice: Lattice, path: np.ndarray) -> list[str]:
        labels = lattice.labels[_spoken(lattice, path)]
        return [self.words[label] for label in labels.tolist()]

    def tune(
        self,
        lattices: Mapping[str, Lattice],
        references: Mapping[str, Sequence[str]],
        lm_weights: Sequence[float],
        insertion_penalties: Sequence[float],
    ) -> tuple[Weights, float]:
        """The point of the grid with the fewest errors, averaged with its neighbours, and that WER.

        On a small dev set a broad valley carries over to test better than a lucky point.
        """
        rows, columns = sorted(lm_weights), sorted(insertion_penalties)
        grid = [Weights(weight, penalty) for weight in rows for penalty in columns]
        errors = np.zeros(len(grid))
        for name, lattice in track(lattices.items(), "Tuning", len(lattices)):
            reference, known = comparable(references[name]), {}
            for point, weights in enumerate(grid):
                path = lattice.best_path(weights)
                if (key := path.tobytes()) not in known:
                    words = comparable(self._texts(lattice, path))
                    known[key] = count_errors(reference, words).errors
                errors[point] += known[key]
        padded = np.pad(errors.reshape(len(rows), len(columns)), 1, mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
        smoothed = (windows * np.outer([1, 2, 1], [1, 2, 1])).sum(axis=(2, 3)) / 16
        spoken = sum(len(comparable(references[name])) for name in lattices)
        return grid[smoothed.argmin()], round(100 * float(smoothed.min()) / max(spoken, 1), 3)


def _spoken(lattice: Lattice, path: np.ndarray) -> np.ndarray:
    return path[lattice.labels[path] > UNKNOWN_WORD]
