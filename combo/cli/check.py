"""``combo check``"""

import textwrap

from combo.cli.config.check import CheckConfig
from combo.common.errors import require
from combo.corpus.faults import Fault, Finding
from combo.corpus.inspection import Inspection, inspect_corpus
from combo.report.tables import format_columns


def run(config: CheckConfig) -> None:
    found = inspect_corpus(config.corpus)
    notes_first = sorted(found.findings, key=lambda each: isinstance(each.items[0], Fault))
    for finding in [*notes_first, Finding("Faults that stop a run", found.refused)]:
        if finding.items:
            print(_listing(finding), end="\n\n")
    print(_summary(found))
    require(
        not found.refused and not found.lost,
        f"Faults that stop a run: {len(found.refused)}. "
        f"Faults that cost an utterance, after which a run goes on: {len(found.lost)}.",
    )
    print("No faults were found.")


def _listing(finding: Finding) -> str:
    lines = list(map(str, finding.items))
    if not isinstance(finding.items[0], Fault):
        lines = textwrap.wrap(", ".join(lines), 98, break_long_words=False, break_on_hyphens=False)
    return "\n  ".join([f"{finding.heading} ({len(finding.items)}):", *lines])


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
