"""``combo check``: list every fault of a corpus at once, and show how it is read.

A Kaldi user knows this as ``validate_data_dir.sh`` and ``validate_lang.pl``. The inspection is in
``combo.corpus.check``, and this module prints it.
"""

from collections.abc import Iterable
from pathlib import Path

from combo.common.errors import Fault, Finding, require
from combo.common.text import format_columns
from combo.config.verbs import CheckConfig
from combo.corpus.check import Inspection, inspect_corpus
from combo.language.spelling import show_character

_WIDTH = 98  # of a list's lines, which have 100 columns with their indent


def run(config: CheckConfig) -> None:
    """Print what was found, and fail if any fault would stop a run or cost it an utterance."""
    out = Path(config.out).expanduser() if config.out else None
    inspection = inspect_corpus(config.corpus, out, config.overwrite)
    notes_first = sorted(inspection.findings, key=_lists_faults)
    fatal = Finding("Faults that stop a run", inspection.refused)
    for finding in [_phones(inspection), *notes_first, fatal]:
        if finding.items:
            print(_listing(finding), end="\n\n")
    print(_summary(inspection))
    if config.out:
        print(f"The corpus as it was read is in {config.out}")
    require(
        not inspection.refused and not inspection.lost,
        f"Faults that stop a run: {len(inspection.refused)}. "
        f"Faults that cost an utterance, after which a run goes on: {len(inspection.lost)}.",
    )
    if inspection.has_changed_words:
        print("No faults were found. Words were changed as listed above: see that this is right.")
    else:
        print("No faults were found.")


def _lists_faults(finding: Finding) -> bool:
    return isinstance(finding.items[0], Fault)


def _phones(inspection: Inspection) -> Finding:
    counts = sorted(inspection.phones.items(), key=lambda entry: (-entry[1], entry[0]))
    items = [f"{''.join(map(show_character, phone))} ({count})" for phone, count in counts]
    return Finding("Phones, with their counts in the training transcripts", items)


def _listing(finding: Finding) -> str:
    items = map(str, finding.items)
    lines = items if _lists_faults(finding) else _filled(items)
    return "\n  ".join([f"{finding.heading} ({len(finding.items)}):", *lines])


def _filled(items: Iterable[str]) -> list[str]:
    """Return lines that list the items with commas, and break none of them."""
    lines: list[str] = []
    for item in items:
        if lines and len(lines[-1]) + len(item) + 2 <= _WIDTH:
            lines[-1] += f" {item},"
        else:
            lines.append(f"{item},")
    return [*lines[:-1], lines[-1].removesuffix(",")]


def _summary(inspection: Inspection) -> str:
    """Return a table of the splits, and the sizes of the lexicon and the language model."""
    rows = [
        ["split", "utterances", "speakers", "hours", "words", "out of vocabulary", "sample rates"]
    ]
    for name, split in inspection.splits.items():
        oov_rate = ""
        if inspection.lexicon_words:
            oov_rate = f"{split.unknown_words / max(split.words, 1):.2%}"
        rates = ", ".join(
            f"{rate} Hz ({count})" for rate, count in split.sample_rates.most_common()
        )
        sizes = [f"{split.utterances:,}", f"{split.speakers:,}", f"{split.hours:.2f}"]
        rows.append([name, *sizes, f"{split.words:,}", oov_rate, rates])
    lines = [format_columns(rows, texts=1), ""]
    if inspection.untranscribed:
        recordings = {cut.recording_id for cut in inspection.untranscribed}
        hours = sum(cut.duration for cut in inspection.untranscribed) / 3600
        lines.append(f"Untranscribed: {len(recordings):,} recordings, {hours:.2f} hours")
    if inspection.lexicon_words:
        lines.append(f"Lexicon: {inspection.lexicon_words:,} words")
    if inspection.ngrams:
        orders = (f"{count:,} {order}-grams" for order, count in enumerate(inspection.ngrams, 1))
        lines.append(f"Language model: {', '.join(orders)}")
    return "\n".join(lines)
