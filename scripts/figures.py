"""Makes the figures of docs/results.md, and writes them into its tables.

    python scripts/figures.py CORPORA OUT [NAME ...]

CORPORA holds libri5/ and killkan/. A NAME, such as killkan-tandem, libri5 or speed, chooses the
runs whose names begin with it. All of them take about two days on one core. The runs of a corpus
share a cache, so the same command goes on from where it stopped. Other runs' rows stay as they are.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmark_release import speed_rows

from combo.common.files import write_text

PAGE = Path(__file__).parent.parent / "docs" / "results.md"
WHISPER = "method.encoder.model=openai/whisper-base"
COMBINED = "method.combinations=[streams,union,fusion]"

# Each run's settings, and the systems that are shown beside its baselines and results.
RUNS = {
    "libri5-baseline": ("method=baseline", "mono triphone lda"),
    "libri5-discriminative": ("method=discriminative", "mpe sat mllr"),
    "libri5-feature_bootstrap": ("method=feature_bootstrap", "shared_wide_mfcc rover_confidence"),
    "libri5-tandem": ("method=tandem", "lda_mfcc+gammatone consensus_mfcc+plp+gammatone"),
    "libri5-tandem_network": ("+paper=tandem_network method.network.epochs=3", ""),
    "libri5-bagging": ("method=bagging method.systems=[entropy]", "bagging_entropy"),
    "libri5-bagging_adapted": (
        "method=bagging method.systems=[entropy] method.start=sat method.tree_scales=[1] "
        "method.size_scales=[1,4] method.discriminative=[mpe]",
        "bagging_entropy bagging_ml_mpe bagging_mpe",
    ),
    "libri5-exponential": ("method=exponential method.rivals=[]", ""),
    "libri5-exponential_fmmi": (
        "method=exponential method.criterion=fmmi_bmmi method.posteriors=[spif] method.rivals=[]",
        "",
    ),
    "libri5-word_graph": (
        "method=word_graph method.unions=[pair,triple] method.single_rescorers=[]",
        "",
    ),
    "libri5-pretrained": ("method=pretrained", ""),
    "libri5-hybrid_hour": ("method=hybrid method.descent.epochs=3", ""),
    "libri5-hybrid": (f"method=hybrid {COMBINED}", "streams_gaussians union fusion"),
    "libri5-best": ("method=best", ""),
    "killkan-baseline": ("method.systems=[sat]", "sat"),
    "killkan-words": ("method.systems=[sat] corpus.units=words", "sat"),
    "killkan-feature_bootstrap": ("method=feature_bootstrap", ""),
    "killkan-tandem": ("method=tandem", ""),
    "killkan-bagging": ("method=bagging", "bagging_entropy"),
    "killkan-exponential": ("method=exponential", "spif_nbest_rover"),
    "killkan-word_graph": ("method=word_graph", ""),
    "killkan-pretrained": ("method=pretrained", ""),
    "killkan-pretrained_hour": ("method=pretrained corpus.hours=1", ""),
    "killkan-pretrained_quarter": ("method=pretrained corpus.hours=0.25", ""),
    "killkan-hybrid": (
        "method=hybrid method.inputs=[encoder+fbank,adapted] method.speeds=[] "
        f"method.descent.epochs=8 {COMBINED}",
        "hybrid_adapted streams_gaussians streams_networks union fusion",
    ),
    "killkan-best_short": (
        f"method=best {WHISPER} method.hybrid.speeds=[] method.hybrid.descent.epochs=8",
        "best_pretrained",
    ),
    "killkan-best": (f"method=best {WHISPER}", ""),
}


def train(name: str, corpora: Path, out: Path) -> None:
    corpus = name.partition("-")[0]
    cache, link = out / corpus / "cache", out / name / "cache"
    cache.mkdir(parents=True, exist_ok=True)
    link.parent.mkdir(exist_ok=True)
    if not link.exists():
        link.symlink_to(cache.resolve())
    command = [sys.executable, "-m", "combo", "train", "corpus=folder"]
    command += [f"corpus.root={corpora / corpus}", f"out={out / name}", *RUNS[name][0].split()]
    subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True)


def run_rows(name: str, out: Path) -> list[list[str]]:
    """A gain is over the baseline of the first of the run's methods that had the system."""
    results = json.loads((out / name / "results.json").read_text(encoding="utf-8"))
    shown, gains = set(RUNS[name][1].split()), {}
    for method, entry in results.get("methods", {}).items():
        shown |= {entry["baseline"], entry["result"]}
        gains.setdefault(entry["baseline"], "")
        for system, splits in entry["differences"].items() if method != "baseline" else ():
            gain, (low, high) = splits["test"]["gain"], splits["test"]["gain_interval"]
            gains.setdefault(system, f"{gain:+.1f} ({low:+.1f} to {high:+.1f})")
    rows = []
    for system, splits in results["systems"].items():
        if system in shown:
            dev, test = splits["dev"], splits["test"]
            training = results["models"][system]["training"]["cpu_seconds"]
            rates = [f"{rate:.2f}" for rate in (dev["wer"], test["wer"], test["cer"])]
            times = [f"{training / 60:.0f}", f"{test['cpu_seconds']:.0f}"]
            rows.append(
                [name.partition("-")[2], f"`{system}`", *rates, gains.get(system, ""), *times]
            )
    return rows


def publish(table: str, rows: list[list[str]], page: Path = PAGE) -> None:
    """Put ``rows`` in the place of those with the same first cell, or else at the table's end."""
    text = page.read_text(encoding="utf-8")
    found = re.search(rf"<!-- {table} -->\n\n\|.*\n\|.*\n((?:\|.*\n)*)", text)
    assert found, f"{page} has no table {table}"
    groups: dict[str, list[str]] = {}
    for line in found[1].splitlines():
        groups.setdefault(line.split("|")[1].strip(" †"), []).append(line)
    for first in {row[0]: None for row in rows}:
        groups[first] = [f"| {' | '.join(row)} |" for row in rows if row[0] == first]
    lines = "".join(f"{line}\n" for own in groups.values() for line in own)
    write_text(page, text[: found.start(1)] + lines + text[found.end(1) :])


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("corpora", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    given = parser.parse_args()
    known = [*RUNS, "speed"]
    chosen = [
        name
        for wanted in given.names
        for name in ([wanted] if wanted in known else [n for n in known if n.startswith(wanted)])
    ]
    if not chosen:
        parser.error(f"the runs are {', '.join(known)}")
    for name in chosen:
        if name == "speed":
            publish(name, speed_rows(given.corpora / "libri5", given.out / name))
        else:
            train(name, given.corpora, given.out)
            publish(name.partition("-")[0], run_rows(name, given.out))


if __name__ == "__main__":
    main()
