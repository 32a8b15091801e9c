"""The systems of a run: saving and scoring them, comparing them, and noting what limits them."""

import glob
import logging
import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import cast

from filelock import FileLock

from combo.checkpoints.results_schema import (
    RESULTS_FILE,
    CorpusEntry,
    DifferenceEntry,
    MethodEntry,
    ModelEntry,
    OverlapEntry,
    Rate,
    Results,
    SplitFigures,
)
from combo.common import distributed
from combo.common.errors import Fault, abridge
from combo.common.outputs import Outputs
from combo.common.progress import Costed
from combo.corpus.loading import Corpus
from combo.corpus.transcripts import text_of
from combo.experiment.results import (
    WORST_FITS,
    SplitErrors,
    editing,
    hypothesis_errors,
    record,
    references,
    split_figures,
    transcripts_hash,
    write_analysis,
    write_hypotheses,
)
from combo.experiment.tensorboard import TensorBoardLog
from combo.language.spelling import is_marker
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.significance import compare, difference_figures
from combo.system.recogniser import Recogniser
from combo.system.recordings import join_piece_hypotheses
from combo.system.saving import share_arrays
from combo.training.trainer import UtteranceGops, poorly_fitting

log = logging.getLogger(__name__)

_LISTED_FITS = 100  # So many of the worst utterances are listed, after those that do not align.

Hypotheses = Mapping[str, Hypothesis]  # By utterance id.


class Scoreboard:
    """The errors of a run's systems. It also writes their checkpoints and their results.

    Args:
        run: The run's name in the results.
        rate: The error rate that ranks the systems.

    Attributes:
        figures: The figures of this run's systems, by name and split.
        splits: The splits on which each system is scored.
    """

    splits: Sequence[str] = ("dev", "test")

    def __init__(
        self, outputs: Outputs, corpus: Corpus, run: str, rate: Rate, tensorboard: TensorBoardLog
    ) -> None:
        self.out = outputs.folder
        self.rate = rate
        self.figures: dict[str, dict[str, SplitFigures]] = {}
        self._outputs = outputs
        self._corpus = corpus
        self._run = run
        self._tensorboard = tensorboard
        self._headlines: dict[str, str] = {}  # The result under each headline.
        self._baselines: list[str] = []  # What those are compared with.
        self._errors: dict[tuple[str, str], SplitErrors] = {}  # By name and split.

    def enter(
        self,
        name: str,
        system: Recogniser | None,
        decoded: Mapping[str, Costed[Hypotheses]],
        description: ModelEntry,
    ) -> None:
        """Score a system, and save it with its hypotheses and results.

        Args:
            system: None if there is nothing to save, as for another recogniser's files.
            decoded: Each split's hypotheses, in which a long recording is still in pieces.
        """
        hypotheses = {
            split: join_piece_hypotheses(pieces.value, getattr(self._corpus, split))
            for split, pieces in decoded.items()
        }
        self.figures[name] = {}
        for split in decoded:
            cuts = getattr(self._corpus, split)
            errors = hypothesis_errors(cuts, hypotheses[split], self._corpus.spelling)
            figures = split_figures(cuts, errors, decoded[split].cost)
            self._errors[name, split] = errors
            self.figures[name][split] = figures
            log.info(
                "%s on %s: %.2f%% WER, %.2f%% CER", name, split, figures["wer"], figures["cer"]
            )
        if distributed.is_leader():
            self._save(name, system, hypotheses, description)

    def dev_errors(self, name: str) -> int:
        """Return a system's errors on dev, of words or of characters, whichever are tuned."""
        figures = self.figures[name]["dev"]
        return figures["character_errors"] if self.rate == "cer" else figures["errors"]

    def best(self, names: Sequence[str]) -> str:
        """Return the system with the fewest errors on dev. The first wins a tie."""
        return min(names, key=self.dev_errors)

    def difference(self, baseline: str, name: str, split: str) -> DifferenceEntry:
        """Compare a system with a baseline on one split, by a paired bootstrap."""
        before, after = self._errors[baseline, split], self._errors[name, split]
        words = compare(before.words, after.words, groups=after.groups)
        characters = compare(before.characters, after.characters, groups=after.groups)
        return cast(DifferenceEntry, difference_figures(words, characters))

    def headline(self, method: str, baseline: str, results: Sequence[str]) -> None:
        """Record the best of ``results``, and every system's difference from ``baseline``."""
        differences = {
            name: {split: self.difference(baseline, name, split) for split in splits}
            for name, splits in self.figures.items()
            if name != baseline
        }
        entry = MethodEntry(baseline=baseline, result=self.best(results), differences=differences)
        record(self.out, methods={method: entry})
        self._headlines[method] = entry["result"]
        self._baselines.append(baseline)

    def result(self) -> str:
        """Return the best on dev of the headlines' results, or of all systems if there are none."""
        return self.best(list(self._headlines.values() or self.figures))

    def leader(self) -> str:
        """Return the :meth:`result`, or a system that it is compared with and has not beaten."""
        return self.best([self.result(), *self._baselines])

    def for_round(self, out: Path) -> "Scoreboard":
        """Return an empty scoreboard for a round of self-training, with results in ``out``."""
        board = _RoundScoreboard(
            self._outputs, self._corpus, self._run, self.rate, self._tensorboard
        )
        board.out = out
        out.mkdir(parents=True, exist_ok=True)
        return board

    def record_corpus(self, training_hours: float) -> None:
        """Record the corpus's size, its unknown words, and what dev and test share with train."""
        corpus = self._corpus
        dev_words = [
            word
            for words in references(corpus.dev).values()
            for word in words
            if not is_marker(word)
        ]
        known = {word for (word,) in corpus.language_model.ngrams[0]} & corpus.lexicon.keys()
        entry: CorpusEntry = {
            "training_hours": round(training_hours, 3),
            "dev_words": len(dev_words),
            "unknown_words": sum(word not in known for word in dev_words),
            "shared": {
                split: cast(OverlapEntry, asdict(overlap))
                for split, overlap in corpus.overlaps.items()
            },
            "few_phrases": corpus.few_phrases,
        }
        record(self.out, corpora={self._run: entry})

    def record_doubts(self, mixed_folders: int, fits: UtteranceGops | None) -> None:
        """Record what the run has found doubtful in the corpus, and list the worst transcripts.

        Args:
            mixed_folders: How many folders held several voices, and so named no speaker.
            fits: How far each training utterance's transcript falls short of the best states, as
                a log-likelihood a frame, or None for one that does not align.
        """
        entry: CorpusEntry = {"mixed_folders": mixed_folders}
        if fits is not None:
            entry["utterances"] = len(fits)
            entry["unaligned"] = sum(shortfall is None for shortfall in fits.values())
            entry["poor_fits"] = len(poorly_fitting(fits))
            if distributed.is_leader():
                self._list_worst_fits(fits, entry["unaligned"], entry["poor_fits"])
        record(self.out, corpora={self._run: entry})

    def _save(
        self,
        name: str,
        system: Recogniser | None,
        hypotheses: Mapping[str, Hypotheses],
        description: ModelEntry,
    ) -> None:
        self._tensorboard.add_system(name, self.figures[name])
        model: ModelEntry = {
            **description,
            "tuned_rate": self.rate,
            "run": self._run,
            "dev_text": transcripts_hash(references(self._corpus.dev)),
        }
        spelling = self._corpus.spelling
        # Two runs may give one name to two systems, of which the earlier then goes to a backup.
        with FileLock(self.out / ".systems.lock"):
            with self._outputs.staging([f"systems/{glob.escape(name)}/*"], keeps=True) as folder:
                if system is not None:
                    system.save(folder / "systems" / name)
                    share_arrays(folder / "systems" / name, self.out / "systems")
                for split, words in hypotheses.items():
                    cuts = getattr(self._corpus, split)
                    write_hypotheses(folder / "hypotheses" / name, split, cuts, words, spelling)
                    write_analysis(folder, name, split, cuts, words, spelling)
            backup = self._outputs.backup
            if backup and not (backup / RESULTS_FILE).exists():
                shutil.copy(self.out / RESULTS_FILE, backup)
            with editing(self.out) as results:
                _forget_comparisons(results, name, model)
                results["systems"][name] = self.figures[name]
                results.setdefault("models", {})[name] = model

    def _list_worst_fits(self, fits: UtteranceGops, num_unaligned: int, num_poor: int) -> None:
        """List the utterances that do not align, and then those that fit their words worst."""
        shortfalls = {name: math.inf if fit is None else fit for name, fit in fits.items()}
        worst = sorted(self._corpus.train, key=lambda cut: -shortfalls[cut.id])
        worst = worst[: num_unaligned + _LISTED_FITS]
        usual = median(shortfalls.values())
        lines = [f"The median shortfall is {usual:.1f}. Times are in the recording."]
        for cut in worst:
            fit = "does not align" if fits[cut.id] is None else f"shortfall {fits[cut.id]:.1f}"
            message = f"{cut.id}, {cut.start:.2f} to {cut.end:.2f} s, {fit}: {text_of(cut)}"
            lines.append(str(Fault(getattr(cut, "place", cut.recording_id), message)))
        self._outputs.write(WORST_FITS, "".join(f"{line}\n" for line in lines))
        if num_unaligned or num_poor:
            names = abridge([cut.id for cut in worst[: num_unaligned + num_poor]])
            log.info("Transcripts that may be wrong: %s. See %s.", names, self.out / WORST_FITS)


class _RoundScoreboard(Scoreboard):
    """The systems of one round, of which only the best will be scored on test and saved."""

    splits = ("dev",)

    def _save(
        self,
        name: str,
        system: Recogniser | None,
        hypotheses: Mapping[str, Hypotheses],
        description: ModelEntry,
    ) -> None:
        record(self.out, {name: self.figures[name]}, models={name: description})


def _forget_comparisons(results: Results, name: str, model: ModelEntry) -> None:
    """Drop the methods that were compared with a system which another corpus or seed replaces."""
    earlier = results.get("models", {}).get(name, model)

    def seed_of(entry: ModelEntry) -> int | None:
        run = results["runs"].get(entry.get("run", ""))
        return None if run is None else run.get("seed")

    has_other_dev = earlier.get("dev_text", model["dev_text"]) != model["dev_text"]
    if has_other_dev or seed_of(earlier) != seed_of(model):
        results["methods"] = {
            method: entry
            for method, entry in results.get("methods", {}).items()
            if name != entry["baseline"] and name not in entry["differences"]
        }
