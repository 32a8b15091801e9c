"""The table of ``combo compare``: systems side by side, each paired with the first.

Runs that differ only in their seed also get a row for their mean. That is paired with the mean of
the first run and its other seeds.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from statistics import mean, stdev
from typing import Any

from combo.common.errors import ComboError, require
from combo.common.text import format_columns
from combo.experiment.results import SplitErrors
from combo.report.entries import Entry, by_seeds, differing_keys
from combo.report.pairing import require_same_references, summed
from combo.scoring.significance import compare, difference_figures, wer_interval


@dataclass(frozen=True, kw_only=True)
class Difference:
    """A system's error rates less a baseline's, in points, so that a negative one is better.

    Each interval is a list of its two ends, at 95%, from a bootstrap that draws the same speech for
    both systems. The names are those of a difference in ``results.json``.

    Attributes:
        wer: The difference in the word error rate.
        interval: Its interval. If that lacks zero, the difference is significant.
        gain: The percentage of the baseline's word errors that are gone, if it has any.
        cer: The difference in the character error rate.
        probability_of_improvement: The share of resamples with fewer word errors.
        resampled: What was drawn: ``speakers``, ``recordings`` or ``utterances``.
    """

    wer: float
    interval: list[float]
    gain: float | None = None
    gain_interval: list[float] | None = None
    cer: float
    cer_interval: list[float]
    cer_gain: float | None = None
    cer_gain_interval: list[float] | None = None
    probability_of_improvement: float
    resampled: str


@dataclass(frozen=True, kw_only=True)
class Row:
    """One system's figures, or the mean of several seeds. Error rates are in percent.

    Attributes:
        name: The name of the run, or for a mean "mean of N seeds".
        system: The system's name within the run.
        settings: Its values of the settings in which the runs differ.
        dev_wer: The word error rate on dev, by which to choose, if that is stored too.
        interval: The two ends of the word error rate's 95% interval.
        cer: The character error rate, which the oldest results lack.
        difference: The paired difference from the first row, if there is one.
        why_unpaired: Why there is none, unless this is the first row.
        runs: For a mean, the names of its runs.
        wer_deviation: For a mean, the sample standard deviation over its runs.
    """

    name: str
    system: str
    settings: dict[str, Any]
    dev_wer: float | None
    wer: float
    interval: list[float] | None
    cer: float | None
    difference: Difference | None = None
    why_unpaired: str | None = None
    runs: list[str] = field(default_factory=list)
    wer_deviation: float | None = None
    cer_deviation: float | None = None


@dataclass(frozen=True, repr=False)
class RunComparison:
    """What ``combo.compare`` returns. Printed, it is the table of ``combo compare``.

    Attributes:
        split: The name of the split that the figures are of, if that is known.
        rows: The rows in the table's order, in which a mean follows its runs.
    """

    split: str | None
    rows: list[Row]

    @property
    def runs(self) -> list[Row]:
        """Return the row of each system."""
        return [row for row in self.rows if not row.runs]

    @property
    def means(self) -> list[Row]:
        """Return a row for each set of runs that differ only in their seed."""
        return [row for row in self.rows if row.runs]

    @property
    def difference(self) -> Difference:
        """Return the paired difference of the second of two systems from the first.

        Raises:
            ComboError: There are not two, or they cannot be paired. The message says why.
        """
        require(
            len(self.runs) == 2,
            f"This compares {len(self.runs)} systems, and not two. Each of .runs has a difference.",
        )
        second = self.runs[1]
        if second.difference is None:
            raise ComboError(second.why_unpaired)
        return second.difference

    def as_dict(self) -> dict[str, Any]:
        """Return the table as ``format=json`` prints it, without the keys that have no value."""
        return {
            "split": self.split,
            "runs": list(map(_as_json, self.runs)),
            "means": list(map(_as_json, self.means)),
        }

    def __repr__(self) -> str:
        wer, cer = (f"{self.split} {rate}" if self.split else rate for rate in ("WER", "CER"))
        header = ["run", "system", "dev WER", wer, "95% interval", cer]
        header += ["WER change", "its interval", "CER change", "its interval"]
        table = [header, *map(_cells, self.rows)]
        columns = [column for column in zip(*table, strict=True) if any(column[1:])]
        texts = 2 if any(row.system for row in self.rows) else 1
        lines = format_columns(list(zip(*columns, strict=True)), texts).split("\n")
        if any(row.settings for row in self.rows):
            settings = ["settings that differ", *map(_settings_cell, self.rows)]
            lines = [f"{line}  {cell}" for line, cell in zip(lines, settings, strict=True)]
        notes = self._notes()
        return "\n".join([*(line.rstrip() for line in lines), *(["", *notes] if notes else [])])

    def _notes(self) -> list[str]:
        notes = []
        for row in self.rows:
            if row.difference is not None:
                notes.append(
                    "Changes are in points from the first row, with paired 95% intervals over "
                    f"{row.difference.resampled}."
                )
        if any(row.difference for row in self.means):
            notes.append("A mean's change is from the mean over the first row's seeds.")
        if self.means:
            notes.append("± is the standard deviation over seeds, which the intervals leave out.")
        notes += [row.why_unpaired for row in self.rows if row.why_unpaired]
        return list(dict.fromkeys(notes))


def compare_entries(entries: Sequence[Entry], split: str) -> RunComparison:
    """Return the table of entries that all have figures on ``split``."""
    keys, pairing = differing_keys(entries), _Pairing(split)
    groups = by_seeds(entries)
    rows = []
    for group in groups:
        own_rows = [_row(entry, split, keys) for entry in group]
        for row, entry in zip(own_rows, group, strict=True):
            rows.append(row if entry is entries[0] else pairing.paired(row, entries[:1], [entry]))
        if len(group) > 1 and not pairing.have_other_references(group):
            row = _mean_row(own_rows, pairing.interval_of_mean(group))
            rows.append(row if group is groups[0] else pairing.paired(row, groups[0], group))
    return RunComparison(split, rows)


class _Pairing:
    """The bootstraps of a table. It reads the errors of each entry only once."""

    def __init__(self, split: str) -> None:
        self._split = split
        self._errors: dict[int, SplitErrors] = {}  # by the entry's id()

    def paired(self, row: Row, baselines: Sequence[Entry], entries: Sequence[Entry]) -> Row:
        """Return ``row`` with the difference between the means of two sets, or why it has none."""
        try:
            errors = self._on_same_references([*baselines, *entries])
        except ComboError as error:
            return replace(row, why_unpaired=str(error))
        # Each side is counted as often as the other has seeds, so both have the same words.
        before = summed(errors[: len(baselines)], times=len(entries))
        after = summed(errors[len(baselines) :], times=len(baselines))
        words = compare(before.words, after.words, groups=after.groups)
        characters = compare(before.characters, after.characters, groups=after.groups)
        figures = difference_figures(words, characters)
        return replace(row, difference=Difference(**figures, resampled=after.groups.unit))

    def interval_of_mean(self, entries: Sequence[Entry]) -> list[float] | None:
        """Return the interval of the mean word error rate, if the errors can be read."""
        try:
            errors = summed(self._on_same_references(entries))
        except ComboError:
            return None
        return wer_interval(errors.words, groups=errors.groups).rounded()

    def have_other_references(self, entries: Sequence[Entry]) -> bool:
        """Tell whether entries with equal settings were scored apart, as on a corpus that grew."""
        try:
            return len({frozenset(self._read(entry).words) for entry in entries}) > 1
        except ComboError:
            return len({entry.figures[self._split]["words"] for entry in entries}) > 1

    def _on_same_references(self, entries: Sequence[Entry]) -> list[SplitErrors]:
        errors = [self._read(entry) for entry in entries]
        for entry, other in zip(entries, errors, strict=True):
            try:
                require_same_references(errors[0], other)
            except ComboError as error:
                names = f"{entries[0].label} and {entry.label}"
                raise ComboError(f"{names} are not paired. {error}") from None
        return errors

    def _read(self, entry: Entry) -> SplitErrors:
        if id(entry) not in self._errors:
            try:
                self._errors[id(entry)] = entry.errors_on(self._split)
            except ComboError as error:
                raise ComboError(f"{entry.label} cannot be paired. {error}") from None
        return self._errors[id(entry)]


def _row(entry: Entry, split: str, keys: Sequence[str]) -> Row:
    figures, dev = entry.figures[split], entry.figures.get("dev")
    return Row(
        name=entry.name,
        system=entry.system,
        settings={key: entry.settings[key] for key in keys if key in entry.settings},
        dev_wer=dev["wer"] if dev and split != "dev" else None,
        wer=figures["wer"],
        interval=figures["interval"],
        cer=figures.get("cer"),
    )


def _mean_row(rows: Sequence[Row], interval: list[float] | None) -> Row:
    wers = [row.wer for row in rows]
    cers = [row.cer for row in rows if row.cer is not None]
    dev_wers = [row.dev_wer for row in rows if row.dev_wer is not None]
    have_cers = len(cers) == len(rows)
    return Row(
        name=f"mean of {len(rows)} seeds",
        system=", ".join(dict.fromkeys(row.system for row in rows)),
        settings={key: value for key, value in rows[0].settings.items() if key != "seed"},
        dev_wer=mean(dev_wers) if len(dev_wers) == len(rows) else None,
        wer=mean(wers),
        interval=interval,
        cer=mean(cers) if have_cers else None,
        runs=[row.name for row in rows],
        wer_deviation=stdev(wers),
        cer_deviation=stdev(cers) if have_cers else None,
    )


def _as_json(row: Row) -> dict[str, Any]:
    return {key: value for key, value in asdict(row).items() if value not in (None, [])}


def _cells(row: Row) -> list[str]:
    cells = [
        row.name,
        row.system,
        _rate_cell(row.dev_wer),
        _rate_cell(row.wer, row.wer_deviation),
        "{:.1f} to {:.1f}".format(*row.interval) if row.interval else "",
        _rate_cell(row.cer, row.cer_deviation),
    ]
    if (change := row.difference) is None:
        return [*cells, "", "", "", ""]
    for points, (low, high) in [(change.wer, change.interval), (change.cer, change.cer_interval)]:
        cells += [f"{points:+.2f}", f"{low:+.2f} to {high:+.2f}"]
    return cells


def _rate_cell(rate: float | None, deviation: float | None = None) -> str:
    if rate is None:
        return ""
    return f"{rate:.2f}" if deviation is None else f"{rate:.2f} ± {deviation:.2f}"


def _settings_cell(row: Row) -> str:
    """Return the settings much as a command line has them."""

    def as_typed(value: object) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(as_typed, value))}]"
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return " ".join(f"{key}={as_typed(value)}" for key, value in row.settings.items())
