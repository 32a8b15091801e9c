"""How the time and memory of loading a corpus grow with the size of a table or an ELAN file.

    python scripts/benchmark_formats.py

Each size is loaded in a process of its own, from the files to the lexicon and the language model.
"""

import argparse
import logging
import multiprocessing
import random
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile

from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_corpus

RATE = 8000
LINKS = 10_000  # So many rows are hard links to one clip.


def sentences(count: int) -> Iterator[str]:
    """Return sentences of eight words, drawn by Zipf's law from 20,000."""
    generator = random.Random(0)
    words = ["".join(generator.choices("aikmnprstu", k=6)) for _ in range(20_000)]
    weights = list(np.cumsum(1 / np.arange(1, len(words) + 1)))
    return (" ".join(generator.choices(words, cum_weights=weights, k=8)) for _ in range(count))


def write_tone(path: Path, seconds: float) -> None:
    second = 0.5 * np.sin(np.arange(RATE))
    with soundfile.SoundFile(path, "w", RATE, 1, "PCM_U8") as file:
        for _ in range(round(seconds)):
            file.write(second)


def write_table(root: Path, rows: int) -> None:
    """Write a table as Common Voice has it, with a clip for each row."""
    (root / "clips").mkdir()
    with (root / "validated.tsv").open("w") as table:
        table.write("client_id\tpath\tsentence\tup_votes\tdown_votes\n")
        for row, text in enumerate(sentences(rows)):
            clip = root / "clips" / f"{row}.wav"
            if row % LINKS:
                clip.hardlink_to(clip.with_stem(str(row - row % LINKS)))
            else:
                write_tone(clip, 1)
            table.write(f"speaker{row % 1000}\t{clip.name}\t{text}\t2\t0\n")


def write_elan(root: Path, count: int) -> None:
    """Write one recording, with a tier of ``count`` annotations and one of their translations."""
    write_tone(root / "talk.wav", count / 4)
    with (root / "talk.eaf").open("w") as file:
        file.write("<ANNOTATION_DOCUMENT><TIME_ORDER>\n")
        for n in range(count + 1):
            file.write(f'<TIME_SLOT TIME_SLOT_ID="t{n}" TIME_VALUE="{250 * n}"/>\n')
        file.write("</TIME_ORDER>")
        for tier, kind in (("tx", "ALIGNABLE_ANNOTATION"), ("ft", "REF_ANNOTATION")):
            file.write(f'<TIER TIER_ID="{tier}">\n')
            for n, text in enumerate(sentences(count)):
                slots = f'TIME_SLOT_REF1="t{n}" TIME_SLOT_REF2="t{n + 1}"'
                link = slots if tier == "tx" else f'ANNOTATION_REF="tx{n}"'
                file.write(f'<ANNOTATION><{kind} ANNOTATION_ID="{tier}{n}" {link}>')
                file.write(f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></{kind}></ANNOTATION>\n")
            file.write("</TIER>")
        file.write("</ANNOTATION_DOCUMENT>")


def load(root: Path) -> tuple[int, float, float]:
    """Load a corpus, and return its utterances, the CPU seconds, and the peak's growth in MB."""
    logging.disable()
    start, before = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    corpus = load_corpus(CorpusConfig("folder", str(root)))
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    count = len(corpus.train) + len(corpus.dev) + len(corpus.test)
    return count, time.process_time() - start, grown / 1024


def measure(name: str, write: Callable[[Path, int], None], size: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), size)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            count, seconds, megabytes = pool.apply(load, [Path(folder)])
    print(f"{name}: {count:,} utterances in {seconds:.1f} s and {megabytes:,.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--annotations", type=int, nargs="*", default=[10_000, 100_000])
    arguments = parser.parse_args()
    for size in arguments.annotations:
        measure("ELAN", write_elan, size)
    for size in arguments.rows:
        measure("Table", write_table, size)


if __name__ == "__main__":
    main()
