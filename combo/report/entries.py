"""The results that a folder holds for a comparison, each with the settings that led to it.

A folder may be that of a training run, of ``combo eval``, of a sweep, or of a system within a run.
"""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from combo.checkpoints.results_schema import (
    RESULTS_FILE,
    Results,
    RunEntry,
    SplitFigures,
    model_entry,
)
from combo.checkpoints.runs import of_earlier_corpora
from combo.common.errors import ComboError
from combo.experiment.results import SplitErrors, read_results
from combo.report.pairing import stored_errors
from combo.system.saving import CHECKPOINT

log = logging.getLogger(__name__)

# These settings say where files go and which figures are taken, and change no system.
_INCIDENTAL = ("out", "cache", "overwrite", "keep_gb", "split", "lattices")
_TARGET = "method._target_"
_LONG_HASH = re.compile(r"^(\w{7})\w+")  # A commit is shown by its first digits.


@dataclass(frozen=True)
class Entry:
    """One system in a comparison.

    Attributes:
        name: What the user called its folder.
        system: Its name within that folder.
        settings: Those of the command that made it, by dotted key, with ``method`` and ``version``.
        role: What it has in common with the same system under another seed. That is the method
            whose result it is, or else its own name.
        figures: Its figures, by split.
        checkpoint: Its checkpoint, if that is known.
        hypotheses: The folder of its hypotheses, if it has stored results.
        errors: Its errors by utterance, if it has just been decoded.
    """

    name: str
    system: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    role: str = ""
    figures: Mapping[str, SplitFigures] = field(default_factory=dict)
    checkpoint: Path | None = None
    hypotheses: Path | None = None
    errors: SplitErrors | None = None

    @property
    def label(self) -> str:
        """Return what messages call it."""
        return self.name if self.name.endswith(self.system) else f"{self.name} ({self.system})"

    def errors_on(self, split: str) -> SplitErrors:
        """Return the errors of each utterance, or raise a ``ComboError`` that says why not."""
        if self.errors is not None:
            return self.errors
        assert self.hypotheses is not None
        return stored_errors(self.hypotheses, split, self.figures[split])


def read_entries(folder: Path, name: str) -> list[Entry]:
    """Return the entries that a folder means. There are none if no results speak of it.

    A run gives the result of each of its methods, and any systems that ``combo eval`` entered. A
    sweep gives those of its jobs, in the order of their names.

    Args:
        name: What to call the folder.

    Raises:
        ComboError: The results are damaged, or need a newer combo.
    """
    if (folder / RESULTS_FILE).is_file():
        return _entries_of_run(folder, name)
    resolved = folder.resolve()
    if resolved.parent.name == "systems" and (resolved.parents[1] / RESULTS_FILE).is_file():
        return _entries_of_run(resolved.parents[1], name, only=resolved.name)
    entries = []
    for job in sorted((path.parent for path in folder.glob(f"*/{RESULTS_FILE}")), key=_by_numbers):
        of_job = _entries_of_run(job, f"{name.rstrip('/')}/{job.name}")
        if not of_job:
            log.warning("%s has not scored a system yet, and is left out.", job)
        entries += of_job
    return entries


def differing_keys(entries: Sequence[Entry]) -> list[str]:
    """Return the keys of the settings in which the entries differ.

    A key that only one method, verb or version has is compared among the entries of that one.
    """
    keys = dict.fromkeys(key for entry in entries for key in entry.settings if key != _TARGET)

    def differs(key: str) -> bool:
        kinds = {_kind(entry) for entry in entries if key in entry.settings}
        values = [entry.settings.get(key) for entry in entries if _kind(entry) in kinds]
        return any(value != values[0] for value in values)

    return list(filter(differs, keys))


def by_seeds(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Put together the entries that differ in nothing but their seed. The first stays first."""
    groups: list[list[Entry]] = []
    for entry in entries:
        for group in groups:
            if all(_differ_only_in_seed(entry, member) for member in group):
                group.append(entry)
                break
        else:
            groups.append([entry])
    return groups


def _differ_only_in_seed(entry: Entry, other: Entry) -> bool:
    is_same_kind = _kind(entry) == _kind(other) and entry.role == other.role
    return is_same_kind and differing_keys([entry, other]) == ["seed"]


def _kind(entry: Entry) -> tuple[str | None, str | None]:
    """Return what entries share if their commands have the same keys: the method and version."""
    return entry.settings.get(_TARGET), entry.settings.get("version")


def _by_numbers(folder: Path) -> list[tuple[str, float]]:
    """Return a sort key by which ``seed-2`` comes before ``seed-10``."""
    parts = re.findall(r"(\D*)(\d+(?:\.\d+)?)?", folder.name)
    return [(text, float(number or 0)) for text, number in parts]


def _entries_of_run(out: Path, name: str, only: str | None = None) -> list[Entry]:
    """Return the entries of one ``results.json``, or ``only`` that of the system of this name."""
    results = read_results(out)
    try:
        if only is None:
            roles = _roles(results)
        else:
            roles = {only: only} if only in results["systems"] else {}
        return [
            _entry(out, name, results, system, role, is_result=only is None)
            for role, system in roles.items()
        ]
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ComboError(f"{out / RESULTS_FILE} is damaged.") from error


def _roles(results: Results) -> dict[str, str]:
    """Return the names of the systems that stand for a folder, by their roles."""
    systems = results["systems"]
    evaluated = [name for name in systems if not _is_trained(results, name)]
    earlier = of_earlier_corpora(results)
    trained = [name for name in systems if name not in evaluated and name not in earlier]
    methods = results.get("methods", {})
    roles = {name: entry["result"] for name, entry in methods.items() if entry["result"] in trained}
    if trained and not roles:  # The method names no result, or has not finished.
        rate = model_entry(results, trained[-1]).get("tuned_rate", "wer")
        roles[""] = min(reversed(trained), key=lambda name: systems[name]["dev"][rate])
    return roles | {f"eval {name}": name for name in evaluated}


def _is_trained(results: Results, system: str) -> bool:
    """Tell a system that was trained in this folder from one that ``combo eval`` entered."""
    model = model_entry(results, system)
    return bool(model) and "evaluated_by" not in model


def _entry(
    out: Path, name: str, results: Results, system: str, role: str, is_result: bool
) -> Entry:
    figures = results["systems"][system]
    for split_figures in figures.values():
        _require_numbers(split_figures)
    settings = _settings(_run_of(results, system))
    if not _is_trained(results, system):
        return Entry(name, system, settings, role, figures, hypotheses=out)
    if is_result and role:  # A later method's run may have entered the same system again.
        settings["method"] = role
    saved, hypotheses = out / "systems" / system, out / "hypotheses" / system
    if not hypotheses.is_dir() and any(saved.glob("*.stm")):
        hypotheses = saved  # Older runs have them there.
    checkpoint = saved if (saved / CHECKPOINT).is_file() else None
    return Entry(name, system, settings, role, figures, checkpoint, hypotheses)


def _require_numbers(figures: SplitFigures) -> None:
    low, high = figures["interval"]
    counts = [figures["words"], figures["sub"], figures["del"], figures["ins"]]
    numbers = [figures["wer"], figures.get("cer", 0), low, high, *counts]
    if not all(isinstance(number, int | float) for number in numbers):
        raise TypeError


def _run_of(results: Results, system: str) -> RunEntry | None:
    """Return the record of the command that trained or evaluated a system, if that is known."""
    runs = results.get("runs", {})
    if run := runs.get(model_entry(results, system).get("run", "")):
        return run
    # Older results do not say which command evaluated a system, but that is plain if there is one.
    if [name for name in results["systems"] if not _is_trained(results, name)] != [system]:
        return None
    return next((run for run in reversed(runs.values()) if "checkpoint" in run["config"]), None)


def _settings(run: RunEntry | None) -> dict[str, Any]:
    if run is None:
        return {}
    settings = {}
    if target := run["config"].get("method", {}).get("_target_"):
        settings["method"] = target.removeprefix("combo.methods.").removesuffix(".run")
    settings |= {key: value for key, value in _flat(run["config"]) if key not in _INCIDENTAL}
    commit = _LONG_HASH.sub(r"\1", run.get("commit") or "")
    settings["version"] = commit or run["versions"]["combo"]
    return settings


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of nested settings with their dotted keys."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
