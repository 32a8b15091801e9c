"""The systems of a run: their checkpoints, their errors, and how they compare."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock

from combo.common import distributed
from combo.common.cost import Cost
from combo.common.files import remove_leftovers
from combo.corpus.loading import Corpus
from combo.experiment.analysis import write_analysis
from combo.experiment.results import (
    SplitErrors,
    hypothesis_errors,
    record,
    split_figures,
    write_hypotheses,
)
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.significance import compare, difference_figures
from combo.system.recogniser import Recogniser, rejoined

log = logging.getLogger(__name__)


class Scoreboard:
    def __init__(self, out: Path, corpus: Corpus, run: str, rate: str) -> None:
        """``run`` names this one in the results. ``rate``, wer or cer, ranks its systems."""
        self.out, self._corpus, self.run, self.rate = out, corpus, run, rate
        self.figures: dict[str, dict[str, Any]] = {}  # by system and split
        self._errors: dict[tuple[str, str], SplitErrors] = {}

    def enter(
        self,
        name: str,
        system: Recogniser,
        outputs: Mapping[str, tuple[Mapping[str, Hypothesis], Cost]],
        description: Mapping[str, Any],
    ) -> None:
        """Save ``system``, and score its ``outputs``: each split's hypotheses, and their cost."""
        outputs = {split: (rejoined(pieces), cost) for split, (pieces, cost) in outputs.items()}
        figures = self.figures[name] = {}
        spelling = self._corpus.spelling
        for split, (hypotheses, cost) in outputs.items():
            cuts = getattr(self._corpus, split)
            errors = self._errors[name, split] = hypothesis_errors(cuts, hypotheses, spelling)
            figures[split] = split_figures(cuts, errors, cost)
            rates = figures[split]["wer"], figures[split]["cer"]
            log.info("%s on %s: %.2f%% WER, %.2f%% CER", name, split, *rates)
        if not distributed.is_leader():
            return
        folder = self.out / "systems" / name
        model = {**description, "tuned_rate": self.rate, "run": self.run}
        with FileLock(self.out / ".systems.lock"):  # two runs may give one name to two systems
            remove_leftovers(folder)
            system.save(folder)
            for split, (hypotheses, _) in outputs.items():
                cuts = getattr(self._corpus, split)
                write_hypotheses(folder, split, cuts, hypotheses, spelling)
                write_analysis(self.out, name, split, cuts, hypotheses, spelling)
            record(self.out, systems={name: figures}, models={name: model})

    def best(self, names: Sequence[str]) -> str:
        """The system with the fewest errors on dev; the first, on a tie."""
        return min(names, key=self.dev_errors)

    def dev_errors(self, name: str) -> int:
        """Of words or of characters, whichever are tuned."""
        return self.figures[name]["dev"]["character_errors" if self.rate == "cer" else "errors"]

    def headline(self, method: str, baseline: str, results: Sequence[str]) -> None:
        """Record the best of ``results``, and every system's difference from ``baseline``."""
        differences = {
            name: {split: self.difference(baseline, name, split) for split in splits}
            for name, splits in self.figures.items()
            if name != baseline
        }
        entry = {"baseline": baseline, "result": self.best(results), "differences": differences}
        record(self.out, methods={method: entry})

    def difference(self, baseline: str, name: str, split: str) -> dict[str, Any]:
        """In points of error rate and as a relative gain, with their paired intervals."""
        ours, theirs = self._errors[name, split], self._errors[baseline, split]
        words = compare(theirs.words, ours.words, groups=ours.groups)
        characters = compare(theirs.characters, ours.characters, groups=ours.groups)
        return difference_figures(words, characters)
