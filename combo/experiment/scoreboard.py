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
from combo.experiment.results import hypothesis_errors, record, split_figures, write_hypotheses
from combo.scoring.errors import ErrorCounts
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.significance import compare
from combo.system.recogniser import Recogniser

log = logging.getLogger(__name__)


class Scoreboard:
    def __init__(self, out: Path, corpus: Corpus, run: str) -> None:
        """``run`` names this one under ``runs`` in the results."""
        self.out, self._corpus, self._run = out, corpus, run
        self.figures: dict[str, dict[str, Any]] = {}  # by system and split
        self._errors: dict[tuple[str, str], dict[str, ErrorCounts]] = {}

    def enter(
        self,
        name: str,
        system: Recogniser,
        heard: Mapping[str, tuple[Mapping[str, Hypothesis], Cost]],
        description: Mapping[str, Any],
    ) -> None:
        """Save ``system``, and score what it ``heard`` in each split, at what cost."""
        figures = self.figures[name] = {}
        for split, (hypotheses, cost) in heard.items():
            cuts = getattr(self._corpus, split)
            errors = self._errors[name, split] = hypothesis_errors(cuts, hypotheses)
            figures[split] = split_figures(cuts, errors, cost)
            log.info("%s on %s: %.2f%% WER", name, split, figures[split]["wer"])
        if not distributed.is_leader():
            return
        folder, model = self.out / "systems" / name, {**description, "run": self._run}
        with FileLock(self.out / ".systems.lock"):  # two runs may give one name to two systems
            remove_leftovers(folder)
            system.save(folder)
            for split, (hypotheses, _) in heard.items():
                write_hypotheses(folder, split, getattr(self._corpus, split), hypotheses)
                write_analysis(self.out, name, split, getattr(self._corpus, split), hypotheses)
            record(self.out, systems={name: figures}, models={name: model})

    def best(self, names: Sequence[str]) -> str:
        """The system with the fewest errors on dev; the first, on a tie."""
        return min(names, key=lambda name: self.figures[name]["dev"]["errors"])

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
        """In points of error rate, with its interval."""
        found = compare(self._errors[baseline, split], self._errors[name, split])
        return {
            "wer": round(found.difference, 3),
            "interval": [round(bound, 3) for bound in found.interval],
            "probability_of_improvement": found.probability_of_improvement,
        }
