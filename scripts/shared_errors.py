"""Print how many of the words that one system misses on dev are missed by all the others too.

    python scripts/shared_errors.py RUN SYSTEM OTHER [OTHER ...]

RUN is the out folder of combo train. No vote among the systems can mend such a word.
"""

import argparse
from pathlib import Path

from combo.report.pairing import read_segments
from combo.scoring.errors import aligned_words


def missed_words(run: Path, system: str) -> set[tuple[int, int]]:
    """Return the number of the utterance and of the word, for each word that is not recognised."""
    missed = set()
    for utterance, segment in enumerate(read_segments(run / "hypotheses" / system, "dev")):
        pairs = aligned_words(segment.said, segment.recognised)
        are_wrong = [said != recognised for said, recognised in pairs if said is not None]
        missed |= {(utterance, word) for word, is_wrong in enumerate(are_wrong) if is_wrong}
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("system")
    parser.add_argument("others", nargs="+")
    arguments = parser.parse_args()
    missed = missed_words(arguments.run, arguments.system)
    shared = missed.intersection(*(missed_words(arguments.run, name) for name in arguments.others))
    print(f"{len(shared)} of {len(missed)} words, or {len(shared) / max(len(missed), 1):.0%}")


if __name__ == "__main__":
    main()
