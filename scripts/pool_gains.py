"""Pool a system's gain over its baseline across runs on different corpora, with a 95% interval.

    python scripts/pool_gains.py RUN [RUN ...] [--baseline NAME] [--system NAME] [--split dev]

Each RUN is the out folder of combo train. By default the baseline and the system are those of the
run's first headline. One small test set cannot show a gain of a few percent, but several can.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from combo.common.errors import ComboError, require
from combo.common.text import format_columns
from combo.experiment.results import SplitErrors, read_results
from combo.report.entries import read_entries
from combo.scoring.errors import ErrorCounts
from combo.scoring.significance import Pair, compare_pooled

HEADER = ["Run", "Baseline", "System", "Baseline's WER", "System's WER", "Gain, %"]


def gain_rows(
    runs: Sequence[Path],
    baseline: str | None = None,
    system: str | None = None,
    split: str = "test",
) -> list[list[str]]:
    """Return a row under :data:`HEADER` for each run, and then one for all of them pooled.

    Raises:
        ComboError: A run lacks one of the systems, or two runs were scored on the same speech.
    """
    rows, pairs = [], []
    for run in runs:
        names = _names(run, baseline, system)
        before, after = (_errors(run, name, split) for name in names)
        require(
            all(pair.baseline.keys().isdisjoint(before.words) for pair in pairs),
            f"{run} was scored on the same speech as an earlier run, so pooling would count that "
            "twice. combo compare gives the mean of several seeds.",
        )
        pairs.append(Pair(before.words, after.words, after.groups))
        rows.append([run.resolve().name, *names, *_figures(pairs[-1:])])
    return [*rows, ["Pooled", "", "", *_figures(pairs)]]


def _names(run: Path, baseline: str | None, system: str | None) -> list[str]:
    if baseline and system:
        return [baseline, system]
    headlines = list(read_results(run).get("methods", {}).values())
    require(headlines, f"{run} holds no method's result. Give --baseline and --system.")
    return [baseline or headlines[0]["baseline"], system or headlines[0]["result"]]


def _errors(run: Path, name: str, split: str) -> SplitErrors:
    entries = read_entries(run / "systems" / name, name)
    require(entries and split in entries[0].figures, f"{run} has no results of {name} on {split}.")
    return entries[0].errors_on(split)


def _figures(pairs: Sequence[Pair]) -> list[str]:
    """Return the two WERs over all the words of ``pairs``, and the gain with its interval."""
    before = sum((counts for pair in pairs for counts in pair.baseline.values()), ErrorCounts())
    after = sum((counts for pair in pairs for counts in pair.system.values()), ErrorCounts())
    rates = [f"{100 * total.errors / max(total.words, 1):.2f}" for total in (before, after)]
    comparison = compare_pooled(pairs)
    if comparison.gain_interval is None:  # The baseline has no errors.
        return [*rates, ""]
    low, high = comparison.gain_interval
    return [*rates, f"{comparison.gain:+.1f} ({low:+.1f} to {high:+.1f})"]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--baseline")
    parser.add_argument("--system")
    parser.add_argument("--split", default="test")
    try:
        print(format_columns([HEADER, *gain_rows(**vars(parser.parse_args()))], 3))
    except ComboError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
