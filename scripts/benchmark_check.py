"""The time and peak memory of ``combo check out=DIR``, on a made-up Kaldi data directory.

    python scripts/benchmark_check.py UTTERANCES

Each utterance is four words and a second of noise. Run it once for each size, since a process's
peak memory never falls.
"""

import io
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import soundfile
from benchmarks.contender import peak_megabytes

from combo.cli import check
from combo.common.progress import Cost
from combo.config.corpus import CorpusConfig
from combo.config.verbs import CheckConfig

SEGMENTS = 100  # of a recording


def make_corpus(root: Path, utterances: int) -> None:
    random = np.random.default_rng(0)
    root.mkdir()
    soundfile.write(root / "noise.wav", random.normal(0, 0.1, SEGMENTS * 16000), 16000)
    words = ["".join(row) for row in random.choice(list("aeiouklmnpst"), (50_000, 5))]
    said = random.integers(len(words), size=(utterances, 4))
    places = [divmod(n, SEGMENTS) for n in range(utterances)]
    tables = {
        "wav.scp": (f"r{r} noise.wav" for r, start in places if not start),
        "segments": (f"u{n} r{r} {start} {start + 1}" for n, (r, start) in enumerate(places)),
        "utt2spk": (f"u{n} s{r}" for n, (r, _) in enumerate(places)),
        "text": (f"u{n} {' '.join(words[w] for w in row)}" for n, row in enumerate(said)),
    }
    for name, lines in tables.items():
        (root / name).write_text("\n".join(lines))


def main(utterances: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        make_corpus(root := Path(folder, "corpus"), utterances)
        start = Cost.clock()
        with redirect_stdout(io.StringIO()):
            check.run(CheckConfig(CorpusConfig("folder", str(root)), f"{folder}/out"))
        seconds = start.elapsed().cpu_seconds
    print(f"{utterances:,} utterances: {seconds:.0f} CPU s, {peak_megabytes():,.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]))
