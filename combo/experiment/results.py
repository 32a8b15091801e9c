"""Reading and writing ``results.json``, and the files of hypotheses and errors behind its figures.

Both ``combo train`` and ``combo eval`` add to the results in their ``out`` folder, and several may
do so at once. ``checkpoints.results_schema`` says what the file holds. Beside it, each scored split
leaves its hypotheses in the usual formats, and an analysis of its errors for the report.
"""

import hashlib
import json
import logging
import platform
import subprocess
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, cast

import numpy as np
from filelock import FileLock

import combo
from combo.audio.samples import speaker_of
from combo.checkpoints.results_schema import (
    RESULTS_FILE,
    RESULTS_FORMAT,
    CostEntry,
    OptionalSections,
    Results,
    RunEntry,
    SplitFigures,
    WordErrorsEntry,
)
from combo.common import distributed
from combo.common.errors import ComboError, require
from combo.common.files import remove_leftovers, write_text
from combo.common.outputs import Outputs
from combo.common.parallel import num_workers
from combo.common.progress import Cost
from combo.common.storage import fingerprint
from combo.language.spelling import Spelling
from combo.outputs.nist import format_scored_ctm, format_stm
from combo.scoring.errors import (
    ErrorCounts,
    aligned_words,
    scored_words,
    utterance_character_errors,
    utterance_errors,
)
from combo.scoring.hypotheses import Hypothesis, format_ctm, format_text
from combo.scoring.significance import Groups, choose_groups, wer_interval

if TYPE_CHECKING:
    from lhotse import CutSet
    from typing_extensions import Unpack

log = logging.getLogger(__name__)

REPORT = "report.html"
WORST_FITS = "worst-fits.txt"
DRAFTS = "drafts"  # The folder for the labels of untranscribed recordings.
HYPOTHESIS_SUFFIXES = (".hyp", ".ctm", ".recordings.ctm", ".stm")

# A run records the versions of these.
_PACKAGES = ("torch", "torchaudio", "k2", "lhotse", "numpy", "numba", "hydra-core", "soundfile")

_ANALYSIS_FORMAT = 1
_CONFUSIONS = 15  # An analysis lists so many of each kind.
_EXAMPLES = 6
_EXAMPLE_WORDS = 60  # Only the start of a longer utterance is shown.
_LARGEST_ALIGNMENT = 2**29  # An utterance's reference words times its recognised ones.

# To migrate a folder that has results but no ledger, these files are taken for combo's own.
_WRITTEN_BY_OLDER_RUNS = (
    REPORT,
    WORST_FITS,
    "analysis/*.json",
    "tensorboard/*/events.out.*",
    "segments/unaligned.txt",
    "segments/train/**/*",
    "*-lattices/*",
    "systems/*/system.json",
    "systems/*/system-*",
    *(
        f"{stem}{suffix}"
        for stem in ("*", "systems/*/dev", "systems/*/test")
        for suffix in HYPOTHESIS_SUFFIXES
    ),
)


class SplitErrors(NamedTuple):
    """The errors of each utterance of a split by id, and the groups that a bootstrap resamples."""

    words: dict[str, ErrorCounts]
    characters: dict[str, ErrorCounts]
    groups: Groups


class ErrorAnalysis(TypedDict):
    """Where a system errs on a split: the content of ``analysis/NAME.SPLIT.json``."""

    format: int
    grouped_by: str  # What ``speakers`` lists: speaker or recording. Older files lack this.
    speakers: dict[str, WordErrorsEntry]
    confusions: dict[str, list[Any]]  # By kind, rows of what was said, recognised, and how often.
    examples: list[dict[str, Any]]  # An utterance's id, its aligned ``pairs``, and its errors.


def read_results(out: Path) -> Results:
    """Return what runs have recorded in ``out``, which may be nothing yet.

    Raises:
        ComboError: The file is damaged, or needs a newer combo.
    """
    path = out / RESULTS_FILE
    if not path.exists():
        return {"format": RESULTS_FORMAT, "systems": {}}
    try:
        results = json.loads(path.read_text(encoding="utf-8"))
        is_known = results["format"] <= RESULTS_FORMAT and isinstance(results["systems"], dict)
    except (ValueError, KeyError, TypeError) as error:
        raise ComboError(f"{path} is damaged or not combo's. Move it, or change out.") from error
    require(is_known, f"{path} has format {results['format']}, which needs a newer combo.")
    return results


def results_lock(out: Path) -> FileLock:
    """Return the lock that a command holds while it changes the results or reports on them."""
    return FileLock(out / ".results.lock")


@contextmanager
def editing(out: Path) -> Iterator[Results]:
    """Yield what ``results.json`` holds, and then write it back. Other runs wait meanwhile."""
    with results_lock(out):
        results = read_results(out)
        remove_leftovers(out, RESULTS_FILE)
        yield results
        write_text(out / RESULTS_FILE, json.dumps(results, ensure_ascii=False, indent=2) + "\n")


def record(
    out: Path,
    systems: dict[str, dict[str, SplitFigures]] | None = None,
    **sections: "Unpack[OptionalSections]",
) -> None:
    """Add entries to sections of ``results.json``. Only the leading process writes.

    An entry that is there already keeps those of its keys that the new one lacks.
    """
    if not distributed.is_leader():
        return
    additions: dict[str, Any] = {"systems": systems or {}, **sections}
    with editing(out) as results:
        document = cast(dict[str, Any], results)
        for section, entries in additions.items():
            for name, entry in entries.items():
                document.setdefault(section, {}).setdefault(name, {}).update(entry)


def record_run(out: Path, config: Any, name: str | None = None) -> str:
    """Add a run's settings and versions, and return its id, which a repeat of it shares.

    Args:
        config: The dataclass of a verb's settings.
        name: The name of the run's resolved config, if it has one.
    """
    description = _describe_run(config)
    run_id = fingerprint(description)[:8]
    if name is not None:
        description["name"] = name
    if distributed.is_leader():
        with editing(out) as results:
            runs = results.setdefault("runs", {})
            runs.pop(run_id, None)  # The latest run must be the last.
            runs[run_id] = description
    return run_id


def run_outputs(
    out: str | Path, command: str, inputs: Iterable[str | Path | None], overwrite: bool
) -> Outputs:
    """Return the outputs of a command that adds to the results in ``out``.

    Raises:
        ComboError: Those results cannot be added to. This is known before any work is done.
    """
    outputs = Outputs(out, command, inputs, overwrite)
    has_results = bool(read_results(outputs.folder)["systems"])
    if distributed.is_leader():
        outputs.adopt(_WRITTEN_BY_OLDER_RUNS if has_results else ())
    return outputs


def report_outputs(out: str | Path, overwrite: bool) -> Outputs:
    """Return the outputs for the report, which is one page whichever verb writes it."""
    outputs = run_outputs(out, "report", (), overwrite)
    outputs.reserve(REPORT)
    return outputs


def references(cuts: "CutSet") -> dict[str, list[str]]:
    """Return the words of each cut's transcript, by id."""
    return {cut.id: cut.supervisions[0].text.split() for cut in cuts}


def transcripts_hash(transcripts: Mapping[str, list[str]]) -> str:
    """Return the ``dev_text`` of a model's entry.

    Runs of different versions compare it, so its formula is a part of the format.

    >>> transcripts_hash({"a": ["yes", "no"]})
    '97aa5bedfdad1e2f'
    """
    text = json.dumps([{"dict": transcripts}]) + hashlib.sha256().hexdigest()[:16]
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def hypothesis_errors(
    cuts: "CutSet", hypotheses: Mapping[str, Hypothesis], spelling: Spelling
) -> SplitErrors:
    """Count the errors of words and of characters in the hypothesis of each cut."""
    said = references(cuts)
    recognised = {name: hypothesis.text.split() for name, hypothesis in hypotheses.items()}
    word_errors = utterance_errors(said, recognised, spelling)
    speakers = {cut.id: speaker_of(cut) for cut in cuts}
    groups = choose_groups(word_errors, speakers, {cut.id: cut.recording_id for cut in cuts})
    return SplitErrors(word_errors, utterance_character_errors(said, recognised, spelling), groups)


def cost_entry(cost: Cost) -> CostEntry:
    """Return a cost as the results hold it."""
    return {"cpu_seconds": cost.cpu_seconds, "wall_seconds": cost.wall_seconds}


def split_figures(cuts: "CutSet", errors: SplitErrors, cost: Cost) -> SplitFigures:
    """Return a split's entry in the results, given the cost of decoding it."""
    characters = sum(errors.characters.values(), ErrorCounts())
    return {
        **_word_errors_entry(sum(errors.words.values(), ErrorCounts())),
        "interval": wer_interval(errors.words, groups=errors.groups).rounded(),
        "resampled": errors.groups.unit,
        "cer": characters.wer,
        "character_errors": characters.errors,
        "characters": characters.words,
        "audio_seconds": round(sum(cut.duration for cut in cuts), 2),
        **cost_entry(cost),
    }


def write_hypotheses(
    folder: Path,
    split: str,
    cuts: "CutSet",
    hypotheses: Mapping[str, Hypothesis],
    spelling: Spelling,
) -> None:
    """Write a split's words as text and as CTM, and its references as an STM for sclite."""
    ordered = {cut.id: hypotheses[cut.id] for cut in cuts}
    write_text(folder / f"{split}.hyp", format_text(ordered))
    write_text(folder / f"{split}.ctm", format_ctm(ordered))
    write_text(folder / f"{split}.recordings.ctm", format_scored_ctm(cuts, ordered, spelling))
    write_text(folder / f"{split}.stm", format_stm(cuts, spelling))


def write_analysis(
    out: Path,
    name: str,
    split: str,
    cuts: "CutSet",
    hypotheses: Mapping[str, Hypothesis],
    spelling: Spelling,
) -> None:
    """Write where the system ``name`` errs: by speaker, by word, and in a few utterances."""
    errors = hypothesis_errors(cuts, hypotheses, spelling).words
    grouped_by, group_of = _error_groups(cuts)
    group_errors = defaultdict[str, ErrorCounts](ErrorCounts)
    for utterance, group in group_of.items():
        group_errors[group] += errors[utterance]
    alignments = {}
    for utterance, words in references(cuts).items():
        said = scored_words(words, spelling)
        recognised = scored_words(hypotheses[utterance].text.split(), spelling)
        if len(said) * len(recognised) <= _LARGEST_ALIGNMENT:
            alignments[utterance] = aligned_words(said, recognised)
    analysis: ErrorAnalysis = {
        "format": _ANALYSIS_FORMAT,
        "grouped_by": grouped_by,
        "speakers": {group: _word_errors_entry(counts) for group, counts in group_errors.items()},
        "confusions": _confusions(alignments.values()),
        "examples": _examples(alignments, errors),
    }
    write_text(_analysis_file(out, name, split), json.dumps(analysis, ensure_ascii=False) + "\n")


def read_analysis(out: Path, name: str, split: str) -> ErrorAnalysis | None:
    """Return an analysis, or None if it is gone, damaged or too new. A report does without it."""
    path = _analysis_file(out, name, split)
    try:
        analysis = json.loads(path.read_text(encoding="utf-8"))
        if analysis["format"] <= _ANALYSIS_FORMAT:
            return analysis
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        pass
    log.warning("%s is damaged or needs a newer combo, and is left out of the report.", path)
    return None


def _word_errors_entry(counts: ErrorCounts) -> WordErrorsEntry:
    return cast(WordErrorsEntry, counts.as_dict())


def _analysis_file(out: Path, name: str, split: str) -> Path:
    return out / "analysis" / f"{name}.{split}.json"


def _error_groups(cuts: "CutSet") -> tuple[str, dict[str, str]]:
    """Return what the errors are grouped by, and each utterance's group, if there are any."""
    named = {cut.id: speaker_of(cut) for cut in cuts if speaker_of(cut) != cut.id}
    if named:
        return "speaker", {cut.id: named.get(cut.id, "(not named)") for cut in cuts}
    recordings = {cut.id: cut.recording_id for cut in cuts}
    is_any_shared = len(set(recordings.values())) < len(recordings)
    return "recording", (recordings if is_any_shared else {})


def _confusions(alignments: Iterable[list[Any]]) -> dict[str, list[Any]]:
    """Return the commonest errors of each kind in some lists of aligned pairs of words."""
    counts = Counter(pair for pairs in alignments for pair in pairs if pair[0] != pair[1])
    confusions: dict[str, list[Any]] = {"substitutions": [], "deletions": [], "insertions": []}
    for (said, recognised), count in counts.most_common():
        if recognised is None:
            kind = "deletions"
        elif said is None:
            kind = "insertions"
        else:
            kind = "substitutions"
        confusions[kind].append((said, recognised, count))
    return {kind: rows[:_CONFUSIONS] for kind, rows in confusions.items()}


def _examples(
    alignments: Mapping[str, list[Any]], errors: Mapping[str, ErrorCounts]
) -> list[dict[str, Any]]:
    """Return a few utterances, evenly spread from the worst to the best that has an error."""
    wrong = [utterance for utterance in alignments if errors[utterance].errors]
    wrong.sort(key=lambda utterance: -errors[utterance].wer)
    ranks = np.linspace(0, len(wrong) - 1, min(_EXAMPLES, len(wrong))).round().astype(int)
    examples = []
    for rank in ranks:
        utterance = wrong[rank]
        pairs = alignments[utterance][:_EXAMPLE_WORDS]
        examples.append({"id": utterance, "pairs": pairs, **errors[utterance].as_dict()})
    return examples


def _describe_run(config: Any) -> RunEntry:
    versions = {"combo": combo.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        if (package := _installed(name)) is not None:
            versions[name] = package.version
    return {
        "config": asdict(config),
        "seed": getattr(config, "seed", None),
        "processes": distributed.size,
        "threads": num_workers(),
        "platform": platform.platform(),
        "versions": versions,
        "commit": _checked_out_commit() or _installed_commit(),
    }


def _installed(name: str) -> metadata.Distribution | None:
    try:
        return metadata.distribution(name)
    except metadata.PackageNotFoundError:
        return None


def _checked_out_commit() -> str | None:
    """Return the commit of combo's checkout, with ``-dirty`` after it if files have changed."""
    root = Path(combo.__file__).parents[1]
    if not (root / ".git").exists():  # A repository further up would be someone else's.
        return None
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        process = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return process.stdout.strip() or None


def _installed_commit() -> str | None:
    """Return the commit that ``pip install git+...`` recorded, if combo was installed so."""
    package = _installed("combo-asr")
    origin = None if package is None else package.read_text("direct_url.json")
    return json.loads(origin or "{}").get("vcs_info", {}).get("commit_id")
