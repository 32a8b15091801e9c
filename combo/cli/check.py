"""``combo check``"""

from collections.abc import Iterable
from pathlib import Path

from combo.common.errors import Fault, Finding, require
from combo.config.verbs import CheckConfig
from combo.corpus.check import Inspection, inspect_corpus
from combo.language.spelling import shown
from combo.report.tables import format_columns

_WIDTH = 98


def run(config: CheckConfig) -> None:
    out = Path(config.out).expanduser() if config.out else None
    found = inspect_corpus(config.corpus, out, config.overwrite)
    notes_first = sorted(found.findings, key=lambda each: isinstance(each.items[0], Fault))
    for finding in [_phones(found), *notes_first, Finding("Faults that stop a run", found.refused)]:
        if finding.items:
            print(_listing(finding), end="\n\n")
    print(_summary(found))
    if config.out:
        print(f"The corpus as it was read is in {config.out}")
    require(
        not found.refused and not found.lost,
        f"Faults that stop a run: {len(found.refused)}. "
        f"Faults that cost an utterance, after which a run goes on: {len(found.lost)}.",
    )
    if found.has_changed_words:
        print("No faults were found. Words were changed as listed above: see that this is right.")
    else:
        print("No faults were found.")


def _phones(found: Inspection) -> Finding:
    counts = sorted(found.phones.items(), key=lambda each: (-each[1], each[0]))
    items = [f"{''.join(map(shown, phone))} ({count})" for phone, count in counts]
    return Finding("Phones, with their counts in the training transcripts", items)


def _listing(finding: Finding) -> str:
    items = map(str, finding.items)
    lines = items if isinstance(finding.items[0], Fault) else _filled(items)
    return "\n  ".join([f"{finding.heading} ({len(finding.items)}):", *lines])


def _filled(items: Iterable[str]) -> list[str]:
    """Lines that list the items, none of which is broken."""
    lines: list[str] = []
    for item in items:
        if lines and len(lines[-1]) + len(item) + 2 <= _WIDTH:
            lines[-1] += f" {item},"
        else:
            lines.append(f"{item},")
    return [*lines[:-1], lines[-1].removesuffix(",")]


def _summary(found: Inspection) -> str:
    rows = [
        ["split", "utterances", "speakers", "hours", "words", "out of vocabulary", "sample rates"]
    ]
    for name, split in found.splits.items():
        share = f"{split.unknown_words / max(split.words, 1):.2%}" if found.lexicon_words else ""
        rates = ", ".join(
            f"{rate} Hz ({count})" for rate, count in split.sample_rates.most_common()
        )
        sizes = [f"{split.utterances:,}", f"{split.speakers:,}", f"{split.hours:.2f}"]
        rows.append([name, *sizes, f"{split.words:,}", share, rates])
    lines = [format_columns(rows, texts=1), ""]
    if found.lexicon_words:
        lines.append(f"Lexicon: {found.lexicon_words:,} words")
    if found.ngrams:
        orders = (f"{count:,} {order}-grams" for order, count in enumerate(found.ngrams, 1))
        lines.append(f"Language model: {', '.join(orders)}")
    return "\n".join(lines)
