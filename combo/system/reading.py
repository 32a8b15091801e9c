"""From a lattice to words, and the weights under which those are most often right."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from combo.common.progress import track
from combo.graphs.vocabulary import UNKNOWN_WORD, Vocabulary
from combo.scoring.errors import comparable, count_errors
from combo.scoring.hypotheses import Hypothesis, Word
from combo.search.lattice import Lattice, Weights


@dataclass(frozen=True)
class LatticeReader:
    """Pauses and unknown words are left out of all that is read."""

    vocabulary: Vocabulary
    frame_shift: float  # seconds

    def hypothesis(self, lattice: Lattice, weights: Weights, nbest: int = 1) -> Hypothesis:
        best = self._words(lattice, lattice.best_path(weights))
        if nbest == 1:
            return Hypothesis(best)
        paths = lattice.nbest(weights, nbest, hidden=UNKNOWN_WORD)
        texts = [Hypothesis(self._words(lattice, path)).text for path in paths]
        others = [text for text in texts if text != Hypothesis(best).text]
        return Hypothesis(best, tuple(others[: nbest - 1]))

    def _words(self, lattice: Lattice, path: np.ndarray) -> tuple[Word, ...]:
        path = path[lattice.labels[path] > UNKNOWN_WORD]
        texts = [self.vocabulary.words[label] for label in lattice.labels[path].tolist()]
        starts, ends = (
            self.frame_shift * frames[path] for frames in (lattice.starts, lattice.ends)
        )
        return tuple(map(Word, texts, starts.tolist(), ends.tolist()))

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
                    words = comparable(word.text for word in self._words(lattice, path))
                    known[key] = count_errors(reference, words).errors
                errors[point] += known[key]
        padded = np.pad(errors.reshape(len(rows), len(columns)), 1, mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
        smoothed = (windows * np.outer([1, 2, 1], [1, 2, 1])).sum(axis=(2, 3)) / 16
        spoken = sum(len(comparable(references[name])) for name in lattices)
        return grid[smoothed.argmin()], round(100 * float(smoothed.min()) / max(spoken, 1), 3)
