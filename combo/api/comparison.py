"""``combo.compare``: evaluations, systems or the folders of runs in one table, with paired tests.

This module turns each kind of argument into entries, decoding it if need be. The table itself is in
``combo.report.comparison``.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path

import torch
from lhotse.cut import Cut

from combo.api.evaluation import Evaluation, evaluate
from combo.api.training import RunRecord
from combo.checkpoints.hub_ids import is_hub_id
from combo.checkpoints.loading import load
from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import ComboError, report, require
from combo.report.comparison import RunComparison, compare_entries
from combo.report.entries import Entry, read_entries
from combo.report.pairing import errors_of_cuts
from combo.system.recogniser import Recogniser
from combo.system.saving import CHECKPOINT
from combo.system.transcribed import listed_cuts

Comparable = Evaluation | Recogniser | RunRecord | str | PathLike[str]

_HOW_TO_DECODE = "Give a corpus to decode: corpus=NAME on the command line, or cuts= in Python."


def compare(
    *runs: Comparable | Sequence[Comparable] | Mapping[str, Comparable],
    cuts: Iterable[Cut] | None = None,
    split: str | None = None,
    device: str | torch.device = "auto",
    engine: str = "auto",
) -> RunComparison:
    """Put results side by side, and compare each with the first by a paired bootstrap.

    Args:
        *runs: What to compare, one by one, in a list, or in a dict that names them. Each is what
            ``combo.evaluate`` or ``combo.train`` returns, or the folder of a run, of a sweep, of
            ``combo eval`` or of a system within a run. With ``cuts``, it may also be a system or
            any checkpoint.
        cuts: Every system and run decodes these anew. Without them, stored results are compared.
        split: The split whose stored results are taken, which is ``test`` by default. It is also
            the table's name for the speech of evaluations.
        device: The device on which checkpoints decode ``cuts``, as in ``combo.load``.
        engine: Their search engine.

    Returns:
        The table, which prints as ``combo compare`` does. For two systems, its ``difference`` is
        that of the second from the first. Results on different references are listed but not
        paired, and their rows say why.

    Raises:
        ComboError: One of ``runs`` is none of those, or has no results on ``split``.

    Example::

        before, after = combo.evaluate(system, cuts), combo.evaluate(tuned, cuts)
        change = combo.compare(before, after).difference
        print(change.wer, change.interval)
        print(combo.compare("exp/seeds", "exp/hybrid"))
    """
    require(isinstance(split, str | None), f"split must be the name of a split, not {split!r}.")
    named, stored_split = _named(runs), split or "test"
    require(named, "Give the evaluations, systems or folders to compare.")
    if cuts is None:
        require(device == engine == "auto", "device and engine need cuts to decode.")
        entries = [entry for name, run in named for entry in _stored(name, run, stored_split)]
    else:
        cuts, entries = listed_cuts(cuts), []
        # Every argument is found before any is decoded, since that takes a while.
        for entry, source in [pair for name, run in named for pair in _to_decode(name, run)]:
            system = load(source, device, engine) if isinstance(source, Path) else source
            evaluation = system if isinstance(system, Evaluation) else evaluate(system, cuts)
            entries.append(_with(entry, evaluation, stored_split))
    comparison = compare_entries(entries, stored_split)
    has_stored = any(entry.errors is None for entry in entries)
    return comparison if has_stored else replace(comparison, split=split)


def _named(arguments: Sequence[object]) -> list[tuple[str, Comparable]]:
    """Return each thing to compare with its name, which is its key, its folder or its number."""
    pairs: list[tuple[object, object]] = []
    for argument in arguments:
        if isinstance(argument, Mapping):
            pairs += argument.items()
        else:
            runs = argument if isinstance(argument, list | tuple) else [argument]
            pairs += [(None, run) for run in runs]
    named: list[tuple[str, Comparable]] = []
    for number, (key, run) in enumerate(pairs, 1):
        if isinstance(run, str | PathLike):
            require(fspath(run), "One of the folders to compare has an empty name.")
            name = fspath(run)
        elif isinstance(run, RunRecord):
            name = str(run.out)
        elif isinstance(run, Evaluation | Recogniser):
            name = f"system {number}"
        else:
            raise ComboError(
                f"A {type(run).__name__} cannot be compared. Give evaluations, systems, runs or "
                "their folders, and any cuts as cuts=."
            )
        named.append((name if key is None else str(key), run))
    return named


def _stored(name: str, run: Comparable, split: str) -> list[Entry]:
    """Return the entries of results that exist already."""
    if isinstance(run, Evaluation):
        return [_with(Entry(name), run, split)]
    if isinstance(run, Recogniser):
        raise ComboError(f"{name} has no results yet. {_HOW_TO_DECODE}")
    entries = _entries(name, run)
    if not entries:
        folder, path = _folder(run), _path(run)
        require(
            not (path / CHECKPOINT).is_file(),
            f"{folder} is a checkpoint with no results. {_HOW_TO_DECODE}",
        )
        fault = "holds no results" if path.is_dir() else "is not a folder"
        advice = f" Is it a model on the Hub? {_HOW_TO_DECODE}" if is_hub_id(folder) else ""
        raise ComboError(f"{folder} {fault}. Give the out folder of combo train or eval.{advice}")
    scored = [entry for entry in entries if split in entry.figures]
    splits = dict.fromkeys(other for entry in entries for other in entry.figures)
    require(scored, f"{name} has no results on {split}. Set split to {' or '.join(splits)}.")
    unscored = [entry.label for entry in entries if split not in entry.figures]
    report(f"Systems with no results on {split}, which are left out", unscored)
    return scored


def _to_decode(name: str, run: Comparable) -> list[tuple[Entry, Evaluation | Recogniser | Path]]:
    """Return entries, each with its system or its checkpoint, or with an evaluation that it has."""
    if isinstance(run, Evaluation | Recogniser):
        return [(Entry(name), run)]
    entries = _entries(name, run)
    if not entries:
        return [(Entry(name), find_checkpoint(_folder(run)))]
    require(
        any(entry.checkpoint for entry in entries),
        f"{name} holds results, but no checkpoint to decode with. Name the checkpoint itself, or "
        "give no corpus.",
    )
    unsaved = [entry.label for entry in entries if entry.checkpoint is None]
    report("Systems with no checkpoint in their folder, which are left out", unsaved)
    return [(entry, entry.checkpoint) for entry in entries if entry.checkpoint]


def _entries(name: str, run: RunRecord | str | PathLike[str]) -> list[Entry]:
    entries = read_entries(_path(run), name)
    if isinstance(run, RunRecord):
        own_figures = run.figures[run.result]
        require(
            all(_errors(entry.figures) == _errors(own_figures) for entry in entries),
            f"A later run in {run.out} has replaced the system {run.result}. Give each run an out "
            "of its own, or compare their .system with cuts=.",
        )
    return entries


def _errors(figures: Mapping[str, Mapping[str, object]]) -> dict[str, object]:
    return {split: (own["wer"], own.get("cer")) for split, own in figures.items()}


def _folder(run: RunRecord | str | PathLike[str]) -> str | PathLike[str]:
    return run.out / "systems" / run.result if isinstance(run, RunRecord) else run


def _path(run: RunRecord | str | PathLike[str]) -> Path:
    return Path(_folder(run)).expanduser()


def _with(entry: Entry, evaluation: Evaluation, split: str) -> Entry:
    """Return ``entry`` with the results of an evaluation in place of any that it has."""
    errors = errors_of_cuts(evaluation.cuts, evaluation.errors, evaluation.spelling)
    return replace(entry, figures={split: evaluation.figures}, errors=errors)
