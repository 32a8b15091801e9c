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

SEGMENTS_PER_RECORDING = 100


def make_corpus(root: Path, utterances: int) -> None:
    random = np.random.default_rng(0)
    root.mkdir()
    soundfile.write(
        root / "noise.wav", random.normal(0, 0.1, SEGMENTS_PER_RECORDING * 16000), 16000
    )
    words = ["".join(row) for row in random.choice(list("aeiouklmnpst"), (50_000, 5))]
    sentences = random.integers(len(words), size=(utterances, 4))
    # The lines are written one by one, so that making the corpus does not set the peak.
    with (
        (root / "wav.scp").open("w") as wav_scp,
        (root / "segments").open("w") as segments,
        (root / "utt2spk").open("w") as utt2spk,
        (root / "text").open("w") as text,
    ):
        for number, sentence in enumerate(sentences):
            recording, start = divmod(number, SEGMENTS_PER_RECORDING)
            if start == 0:
                print(f"r{recording} noise.wav", file=wav_scp)
            print(f"u{number} r{recording} {start} {start + 1}", file=segments)
            print(f"u{number} s{recording}", file=utt2spk)
            print(f"u{number}", *(words[index] for index in sentence), file=text)


def main(utterances: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder, "corpus")
        make_corpus(root, utterances)
        start = Cost.clock()
        with redirect_stdout(io.StringIO()):
            check.run(CheckConfig(CorpusConfig("folder", str(root)), f"{folder}/out"))
        seconds = start.elapsed().cpu_seconds
    print(f"{utterances:,} utterances: {seconds:.0f} CPU s, {peak_megabytes():,.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]))
