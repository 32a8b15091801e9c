"""The systems of a run: their checkpoints, their errors, and how they compare."""

import glob
import logging
import shutil
from collections.abc import Mapping, Sequence
from typing import Any

from filelock import FileLock

from combo.common import distributed
from combo.common.cost import Cost
from combo.common.outputs import Outputs
from combo.common.storage import fingerprint
from combo.corpus.loading import Corpus
from combo.experiment.analysis import write_analysis
from combo.experiment.results import (
    SplitErrors,
    editing,
    hypothesis_errors,
    record,
    references,
    split_figures,
    write_hypotheses,
)
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.significance import compare, difference_figures
from combo.system.recogniser import Recogniser, rejoined

log = logging.getLogger(__name__)


class Scoreboard:
    def __init__(self, files: Outputs, corpus: Corpus, run: str, rate: str) -> None:
        """``run`` names this one in the results. ``rate``, wer or cer, ranks its systems."""
        self.files, self.out = files, files.folder
        self._corpus, self.run, self.rate = corpus, run, rate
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
        dev_text = fingerprint(references(self._corpus.dev))
        model = {**description, "tuned_rate": self.rate, "run": self.run, "dev_text": dev_text}
        # Two runs may give one name to two systems, of which the earlier then goes to a backup.
        with FileLock(self.out / ".systems.lock"):
            with self.files.staging([f"systems/{glob.escape(name)}/*"], keeps=True) as folder:
                system.save(folder / "systems" / name)
                for split, (hypotheses, _) in outputs.items():
                    scored = (split, getattr(self._corpus, split), hypotheses, spelling)
                    write_hypotheses(folder / "hypotheses" / name, *scored)
                    write_analysis(folder, name, *scored)
            if (backup := self.files.backup) and not (backup / "results.json").exists():
                shutil.copy(self.out / "results.json", backup)
            with editing(self.out) as results:
                _forget_comparisons(results, name, model)
                results["systems"][name] = figures
                results.setdefault("models", {})[name] = model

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


def _forget_comparisons(results: dict[str, Any], name: str, model: Mapping[str, Any]) -> None:
    """Drop the methods that were compared with a system which another corpus or seed replaces."""
    earlier, runs = results.get("models", {}).get(name, model), results["runs"]
    seeds = {runs.get(entry.get("run"), {}).get("seed") for entry in (earlier, model)}
    if len(seeds) > 1 or earlier.get("dev_text", model["dev_text"]) != model["dev_text"]:
        results["methods"] = {
            method: entry
            for method, entry in results.get("methods", {}).items()
            if name != entry["baseline"] and name not in entry["differences"]
        }
