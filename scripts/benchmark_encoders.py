"""Make the figures of docs/pretrained.md and docs/best.md, on killkan and on one thread.

python scripts/benchmark_encoders.py KILLKAN OUT
"""

import argparse
from pathlib import Path

from figures import combo, error_rates, read_results

TWO_ENCODERS = (
    "method=best method.encoder.model=facebook/w2v-bert-2.0 "
    "+method.encoders.whisper=openai/whisper-base method.parts=[pretrained,hybrid,letters,union] "
    "method.minutes=1000 method.hybrid.speeds=[]"
)
RUNS = {
    "fine_tuning": "method=pretrained corpus.hours=0.5 method.encoder.layers=[4] "
    "method.fine_tune=true method.start=lda method.criterion=none method.mllr_classes=0 "
    "method.mfcc_weight=0 method.letter_lm=false",
    # The epochs are given, since a time would buy another number on each machine.
    "layer_16": f"{TWO_ENCODERS} method.encoder.layers=[16] method.hybrid.descent.epochs=20",
    "layer_7": f"{TWO_ENCODERS} method.encoder.layers=[7] method.hybrid.descent.epochs=9",
    "both": "method=combine method.members=[{out}/layer_16,{out}/layer_7]",
}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    for name, settings in RUNS.items():
        out = arguments.out / name
        corpus = ["corpus=folder", f"corpus.root={arguments.corpus}"]
        keys = [key.format(out=arguments.out) for key in settings.split()]
        combo("train", *corpus, f"out={out}", *keys)
        results = read_results(out)
        print(f"{name}: dev WER, test WER and test CER of each system, and CPU seconds by stage")
        for system, splits in results["systems"].items():
            print(f"| `{system}` | {' | '.join(error_rates(splits))} |")
        for stage, cost in results["stages"].items():
            print(f"{stage}: {cost['cpu_seconds']:.0f}")


if __name__ == "__main__":
    main()
