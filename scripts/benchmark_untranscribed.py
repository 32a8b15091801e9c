"""What untranscribed recordings gain, when only the start of a corpus is transcribed.

    python scripts/benchmark_untranscribed.py CORPUS AMOUNT FOLDER [KEY=VALUE ...]

CORPUS has ``train``, ``dev`` and ``test``. If ``train`` is a Kaldi data directory, AMOUNT counts
its recordings. If it is an audio folder with a ``metadata.csv``, AMOUNT counts minutes.

``FOLDER/corpus`` gets that much of train with its text, and all of dev and test.
``FOLDER/untranscribed`` gets the other recordings, uncut and with none of their text. Both hold
links to the audio. With any keys of ``combo train``, such as ``method=baseline out=exp``, a run is
made on the two, and its error rates are printed.
"""

import csv
import sys
from pathlib import Path

import soundfile

import combo


def first_recordings(source: Path, train: Path, count: int) -> list[Path]:
    """Write a Kaldi data directory of the first recordings, and return the files of the others."""

    def rows(name: str) -> list[list[str]]:
        return [line.split() for line in (source / name).read_text("utf-8").splitlines()]

    recordings = dict(rows("wav.scp")[:count])
    utterances = {row[0] for row in rows("segments") if row[1] in recordings}
    for name in ("wav.scp", "segments", "text"):
        kept = [row for row in rows(name) if row[0] in recordings or row[0] in utterances]
        (train / name).write_text("".join(" ".join(row) + "\n" for row in kept), "utf-8")
    link([source / file for file in recordings.values()], train)
    return [source / file for _, file in rows("wav.scp")[count:]]


def first_minutes(source: Path, train: Path, minutes: int) -> list[Path]:
    """Write an audio folder of the first minutes of clips, and return the files of the others."""
    with (source / "metadata.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    files, count, seconds = [source / row[0] for row in rows], 0, 0.0
    while count < len(files) and seconds < 60 * minutes:
        seconds += soundfile.info(files[count]).duration
        count += 1
    with (train / "metadata.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows[:count]])
    link(files[:count], train)
    return files[count:]


def link(paths: list[Path], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for path in paths:
        (folder / path.name).symlink_to(path)


def make_subset(corpus: Path, amount: int, folder: Path) -> None:
    """Fill ``folder`` with ``corpus`` and ``untranscribed``."""
    source, train = corpus / "train", folder / "corpus" / "train"
    train.mkdir(parents=True)
    take = first_recordings if (source / "wav.scp").exists() else first_minutes
    link(take(source, train, amount), folder / "untranscribed")
    link([corpus / "dev", corpus / "test"], folder / "corpus")


def main(corpus: str, amount: str, subset: str, *keys: str) -> None:
    folder = Path(subset)
    if not folder.exists():
        make_subset(Path(corpus).resolve(), int(amount), folder)
    if keys:
        data = [f"corpus.root={folder}/corpus", f"corpus.untranscribed={folder}/untranscribed"]
        print(combo.train(["corpus=folder", *data, *keys]))


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
