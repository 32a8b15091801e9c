"""The systems of a run: their checkpoints, their errors, and how they compare."""

import glob
import json
import logging
import math
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock
from lhotse import MonoCut

from combo.audio.samples import speaker_of
from combo.common import distributed
from combo.common.errors import Fault, abridge
from combo.common.files import write_text
from combo.common.outputs import Outputs
from combo.common.progress import Cost
from combo.common.storage import fingerprint
from combo.corpus.loading import Corpus
from combo.corpus.transcripts import text_of
from combo.experiment.results import (
    SplitErrors,
    editing,
    hypothesis_errors,
    record,
    references,
    split_figures,
    write_hypotheses,
)
from combo.language.spelling import Spelling, is_marker
from combo.scoring.errors import ErrorCounts, aligned_words, comparable
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.significance import compare, difference_figures
from combo.system.recogniser import Recogniser, rejoined
from combo.training.trainer import Fits, poor_fits

if TYPE_CHECKING:
    from lhotse import CutSet

log = logging.getLogger(__name__)

# --- Where a system errs: by speaker, by word, and in a few utterances.

FORMAT_VERSION = 1
_CONFUSIONS, _EXAMPLES = 15, 6
_EXAMPLE_WORDS = 60  # of a longer utterance, only the start is shown
_LARGEST_TABLE = 2**29  # reference words times recognised ones, in an utterance that is aligned


def write_analysis(
    out: Path,
    name: str,
    split: str,
    cuts: "CutSet",
    hypotheses: Mapping[str, Hypothesis],
    spelling: Spelling,
) -> None:
    errors = hypothesis_errors(cuts, hypotheses, spelling).words
    speakers = defaultdict[str, ErrorCounts](ErrorCounts)
    grouped_by, groups = _groups(cuts)
    for key, group in groups.items():
        speakers[group] += errors[key]
    pairs = {}
    for key, words in references(cuts).items():
        said, recognised = (comparable(w, spelling) for w in (words, hypotheses[key].text.split()))
        if len(said) * len(recognised) <= _LARGEST_TABLE:
            pairs[key] = aligned_words(said, recognised)
    wrong = Counter(pair for each in pairs.values() for pair in each if pair[0] != pair[1])
    kinds = {
        "substitutions": [(*pair, n) for pair, n in wrong.most_common() if None not in pair],
        "deletions": [(*pair, n) for pair, n in wrong.most_common() if pair[1] is None],
        "insertions": [(*pair, n) for pair, n in wrong.most_common() if pair[0] is None],
    }
    ranked = sorted((key for key in pairs if errors[key].errors), key=lambda k: -errors[k].wer)
    places = np.linspace(0, len(ranked) - 1, min(_EXAMPLES, len(ranked))).round().astype(int)
    analysis = {
        "format": FORMAT_VERSION,
        "grouped_by": grouped_by,
        "speakers": {speaker: counts.as_dict() for speaker, counts in speakers.items()},
        "confusions": {kind: found[:_CONFUSIONS] for kind, found in kinds.items()},
        "examples": [
            {"id": key, "pairs": pairs[key][:_EXAMPLE_WORDS], **errors[key].as_dict()}
            for key in (ranked[place] for place in places)
        ],
    }
    write_text(_path(out, name, split), json.dumps(analysis, ensure_ascii=False) + "\n")


def _groups(cuts: "CutSet") -> tuple[str, dict[str, str]]:
    """Return what the errors are grouped by, and each utterance's group, if there are any."""
    named = {cut.id: speaker_of(cut) for cut in cuts if speaker_of(cut) != cut.id}
    if named:
        return "speaker", {cut.id: named.get(cut.id, "(not named)") for cut in cuts}
    recordings = {cut.id: cut.recording_id for cut in cuts}
    return "recording", recordings if len(set(recordings.values())) < len(recordings) else {}


def read_analysis(out: Path, name: str, split: str) -> dict[str, Any] | None:
    """``None`` if it is gone, damaged or of a newer format. A report does without it."""
    path = _path(out, name, split)
    try:
        analysis = json.loads(path.read_text(encoding="utf-8"))
        if analysis["format"] <= FORMAT_VERSION:
            return analysis
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        pass
    log.warning("%s is damaged or needs a newer combo, and is left out of the report.", path)
    return None


def _path(out: Path, name: str, split: str) -> Path:
    return out / "analysis" / f"{name}.{split}.json"


# --- The systems of a run: their checkpoints, their errors, and how they compare.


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


# --- What may limit a run's systems, for its report to point out.


def sizes(corpus: Corpus, training_hours: float) -> dict[str, Any]:
    """``unknown_words`` are those of dev that the lexicon or the language model lacks."""
    words = [w for each in references(corpus.dev).values() for w in each if not is_marker(w)]
    known = {word for (word,) in corpus.language_model.ngrams[0]} & corpus.lexicon.keys()
    return {
        "training_hours": round(training_hours, 3),
        "dev_words": len(words),
        "unknown_words": sum(word not in known for word in words),
        "shared": {split: asdict(overlap) for split, overlap in corpus.overlaps.items()},
        "few_phrases": corpus.few_phrases,
    }


def fits(shortfalls: Fits) -> dict[str, int]:
    """Return how many training utterances there are, do not align, and align poorly."""
    return {
        "utterances": len(shortfalls),
        "unaligned": sum(shortfall is None for shortfall in shortfalls.values()),
        "poor_fits": len(poor_fits(shortfalls)),
    }


# --- The list of the training utterances whose transcripts fit worst.

WORST_FITS = "worst-fits.txt"
_LISTED = 100


def list_worst_fits(outputs: Outputs, cuts: Iterable[MonoCut], shortfalls: Fits) -> None:
    """All that do not align, and then those with the greatest shortfalls."""
    if not distributed.is_leader():
        return
    ranks = {name: math.inf if each is None else each for name, each in shortfalls.items()}
    unaligned = sum(each is None for each in shortfalls.values())
    worst = sorted(cuts, key=lambda cut: -ranks[cut.id])[: unaligned + _LISTED]
    lines = [f"The median shortfall is {median(ranks.values()):.1f}. Times are in the recording."]
    for cut in worst:
        fit = "does not align" if shortfalls[cut.id] is None else f"shortfall {ranks[cut.id]:.1f}"
        about = f"{cut.id}, {cut.start:.2f} to {cut.end:.2f} s, {fit}: {text_of(cut)}"
        lines.append(str(Fault(getattr(cut, "place", cut.recording_id), about)))
    outputs.write(WORST_FITS, "".join(f"{line}\n" for line in lines))
    if bad := unaligned + len(poor_fits(shortfalls)):
        names = abridge([cut.id for cut in worst[:bad]])
        log.info("Transcripts that may be wrong: %s. See %s.", names, outputs.folder / WORST_FITS)
