"""The time and peak memory of giving a checkpoint a very large LM, and of decoding with it.

    python scripts/benchmark_large_lm.py CHECKPOINT AUDIO OUT [MILLIONS]

The LM is a trigram of just over ten million n-grams, from made-up text in the checkpoint's words.
"""

import os
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np

import combo
from combo.common.files import atomic_file
from combo.language.ngram_estimation import estimate_ngram

_SENTENCE_WORDS = 20
_NGRAMS_PER_WORD = 1.08  # Each word of the text adds about so many n-grams.


def write_lm(checkpoint: str, path: Path, millions: float) -> None:
    """Write the trigram of words that follow Zipf's law, ranked by the checkpoint's unigram."""
    system = combo.load(checkpoint)
    labels = system.weak_lm.labels[np.argsort(-system.weak_lm.scores)]
    known = set(system.vocabulary.whole_words)
    ranked = (system.vocabulary.words[label] for label in labels if label > 0)
    words = [word for word in ranked if word in known]
    shares, size = 1 / np.arange(1, len(words) + 1), int(1e6 * millions / _NGRAMS_PER_WORD)
    drawn = np.random.default_rng(0).choice(len(words), size, p=shares / shares.sum())
    rows = np.array_split(drawn, size // _SENTENCE_WORDS)
    model = estimate_ngram(([words[n] for n in row] for row in rows), known, 3)
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write("\\data\\\n")
        file.writelines(f"ngram {n}={len(table)}\n" for n, table in enumerate(model.ngrams, 1))
        for order, table in enumerate(model.ngrams, 1):
            file.write(f"\\{order}-grams:\n")
            entries = zip(table, table.scores.tolist(), table.backoffs.tolist(), strict=True)
            for ngram, score, backoff in entries:
                file.write(f"{score:.5f}\t{' '.join(ngram)}\t{backoff:.5f}\n")
        file.write("\\end\\\n")


def measure(*words: str) -> None:
    """Run a command of combo's, and print its time and peak memory."""
    process = subprocess.Popen([sys.executable, "-m", "combo", *words], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"combo {words[0]} failed.")
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{words[0]}: {seconds:.0f} CPU seconds, {usage.ru_maxrss / 1024:,.0f} MB")


def main(checkpoint: str, audio: str, out: str, millions: str = "10") -> None:
    lm, large = Path(out) / f"{millions}-million.arpa", Path(out) / "large"
    if not lm.exists():
        # It is written in a process of its own, since a child inherits its parent's peak.
        if not os.fork():
            write_lm(checkpoint, lm, float(millions))
            os._exit(0)
        os.wait()
    with lm.open(encoding="utf-8") as file:
        counts = [int(line.partition("=")[2]) for line in islice(file, 1, 4)]
    print(f"{sum(counts) / 1e6:.1f} million n-grams")
    measure("graph", f"checkpoint={checkpoint}", f"lm={lm}", f"out={large}")
    measure("transcribe", f"checkpoint={large}", f"audio={audio}")


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    main(*sys.argv[1:])
