"""Make the figures of docs/results.md and the papers' pooled gains, and write their tables.

    python scripts/figures.py CORPORA OUT [NAME ...]

CORPORA holds libri5/, killkan/ and yoruba/. A NAME, such as killkan-tandem, libri5, pooled, speed
or size, chooses the runs whose names begin with it. All of them take about a day on one core. The
runs of a corpus share a cache, so the same command goes on from where it stopped. Other runs' rows
stay as they are.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmark_release import speed_rows, write_clip
from pool_gains import gain_rows

from combo.common.files import write_text

SCRIPTS = Path(__file__).resolve().parent
PAGE = SCRIPTS.parent / "docs" / "results.md"
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}
WHISPER = "method.encoder.model=openai/whisper-base"
COMBINED = "method.combinations=[streams,union,fusion]"
PAPERS_STREAMS = "method=feature_bootstrap method.features=[mfcc,plp,lpcc] method.mllr_classes=0"
PAPERS_THETAS = "method=exponential method.exemplar_space=frames method.models=[model1,model2]"

# Each run's settings, and the systems that are shown beside its baselines and results.
RUNS = {
    "libri5-baseline": ("method=baseline", "mono triphone lda"),
    "libri5-discriminative": ("method=discriminative", "mpe sat mllr"),
    "libri5-feature_bootstrap": (PAPERS_STREAMS, "shared_wide_mfcc rover_confidence"),
    "libri5-tandem": ("method=tandem", "lda_mfcc+gammatone consensus_mfcc+plp+gammatone"),
    "libri5-tandem_network": ("+paper=tandem_network method.network.epochs=3", ""),
    "libri5-bagging": ("method=bagging method.systems=[tuned,entropy]", "bagging_tuned"),
    "libri5-bagging_adapted": (
        "method=bagging method.systems=[tuned,entropy] method.start=sat method.tree_scales=[1] "
        "method.size_scales=[1,4] method.discriminative=[mpe]",
        "bagging_entropy bagging_ml_mpe bagging_mpe",
    ),
    "libri5-exponential": (f"{PAPERS_THETAS} method.rivals=[]", ""),
    "libri5-exponential_fmmi": (
        f"{PAPERS_THETAS} method.criterion=fmmi_bmmi method.posteriors=[spif] method.rivals=[]",
        "",
    ),
    "libri5-word_graph": (
        "method=word_graph method.unions=[pair,triple] method.single_rescorers=[]",
        "",
    ),
    "libri5-pretrained": ("method=pretrained", ""),
    "libri5-hybrid_hour": ("method=hybrid method.descent.epochs=3", ""),
    # best's epochs are given, since a time would buy another number on each machine.
    "libri5-best": (
        "method=best method.hybrid.descent.epochs=5.8 "
        "method.parts=[features,tandem,lexicon,discriminative,mllr,hybrid,union,fusion]",
        "",
    ),
    # All the default epochs, whatever the machine's speed. It must not prune the shared cache.
    "libri5-best_long": (
        "method=best method.minutes=1000 keep_gb=null "
        "method.parts=[features,tandem,discriminative,mllr,hybrid,union]",
        "",
    ),
    "killkan-baseline": ("method.systems=[sat]", "sat"),
    "killkan-words": ("method.systems=[sat] corpus.units=words", "sat"),
    "killkan-feature_bootstrap": (PAPERS_STREAMS, ""),
    "killkan-tandem": ("method=tandem", ""),
    "killkan-bagging": ("method=bagging", "bagging_tuned"),
    "killkan-exponential": (PAPERS_THETAS, "spif_nbest_rover"),
    "killkan-word_graph": ("method=word_graph", ""),
    "killkan-pretrained": ("method=pretrained", ""),
    "killkan-pretrained_hour": ("method=pretrained corpus.hours=1", ""),
    "killkan-pretrained_quarter": ("method=pretrained corpus.hours=0.25", ""),
    "killkan-hybrid": (
        "method=hybrid method.inputs=[encoder+fbank,adapted] method.speeds=[] "
        f"method.descent.epochs=8 {COMBINED}",
        "hybrid_adapted streams_gaussians streams_networks union fusion",
    ),
    "killkan-best": (
        f"method=best {WHISPER} method.hybrid.descent.epochs=23.1 method.hybrid.speeds=[]",
        "",
    ),
}

# Each of these runs is made on all of POOLED_CORPORA, and its gains go on the page that it names.
POOLED_CORPORA = ("libri5", "killkan", "yoruba")
POOLED_RUNS = {
    "pooled-streams": (
        "method=feature_bootstrap method.rivals=[] method.powers=[]",
        "feature-bootstrap.md",
    ),
    "pooled-equal_size": ("method=bagging method.systems=[entropy]", "bagging.md"),
    "pooled-spif": (
        "method=exponential method.posteriors=[spif] method.models=[tied] method.rivals=[]",
        "exponential.md",
    ),
}


def combo(*words: str) -> None:
    subprocess.run([sys.executable, "-m", "combo", *words], env=ONE_THREAD, check=True)


def train(name: str, corpora: Path, out: Path, words: str | None = None) -> None:
    corpus, _, run = name.partition("-")
    cache, link = out / corpus / "cache", out / name / "cache"
    if run != "best" and not link.exists():  # The size of best's own cache is measured.
        cache.mkdir(parents=True, exist_ok=True)
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(cache.resolve())
    settings = ["corpus=folder", f"corpus.root={corpora / corpus}", f"out={out / name}"]
    combo("train", *settings, *(words or RUNS[name][0]).split())


def read_results(run: Path) -> dict:
    return json.loads((run / "results.json").read_text(encoding="utf-8"))


def error_rates(splits: dict) -> list[str]:
    dev, test = splits["dev"], splits["test"]
    return [f"{rate:.2f}" for rate in (dev["wer"], test["wer"], test["cer"])]


def run_rows(name: str, out: Path) -> list[list[str]]:
    """Return a run's rows. A gain is over the baseline of the first method that had the system."""
    results = read_results(out / name)
    shown, gains = {*RUNS[name][1].split(), *results.get("steps", {})}, {}
    for method, entry in results.get("methods", {}).items():
        if method == "bagging_equal_size":  # Its gain is one of the pooled ones.
            continue
        shown |= {entry["baseline"], entry["result"]}
        gains.setdefault(entry["baseline"], "")
        if method == "baseline":  # It claims no gain over its first stage.
            continue
        for system, splits in entry["differences"].items():
            gain, (low, high) = splits["test"]["gain"], splits["test"]["gain_interval"]
            gains.setdefault(system, f"{gain:+.1f} ({low:+.1f} to {high:+.1f})")
    rows = []
    for system, splits in results["systems"].items():
        if system in shown:
            training = results["models"][system]["training"]["cpu_seconds"]
            times = [f"{training / 60:.0f}", f"{splits['test']['cpu_seconds']:.0f}"]
            figures = [*error_rates(splits), gains.get(system, ""), *times]
            rows.append([name.partition("-")[2], f"`{system}`", *figures])
    return rows


def pooled_rows(name: str, corpora: Path, out: Path) -> list[list[str]]:
    """Make one of the pooled runs on each corpus, and return its gain on each and on all."""
    runs = [name.replace("pooled", corpus) for corpus in POOLED_CORPORA]
    for run in runs:
        train(run, corpora, out, POOLED_RUNS[name][0])
    rows = gain_rows([out / run for run in runs])
    return [[run.partition("-")[0], *figures] for run, _, _, *figures in rows]


def text_row(corpora: Path, out: Path) -> list[str]:
    """Return the row of libri5's best system, given all the text behind its trigram."""
    corpus, folder = corpora / "libri5", out / "libri5-best_text"
    text, system = corpus / "lm_text.txt.gz", folder / "with_text"
    if not system.exists():
        combo("graph", f"checkpoint={out / 'libri5-best'}", f"text={text}", f"out={system}")
    settings = [f"checkpoint={system}", "corpus=folder", f"corpus.root={corpus}", f"out={folder}"]
    for split in ("dev", "test"):
        combo("eval", *settings, f"split={split}")
    splits = read_results(folder)["systems"][system.name]
    decoding = f"{splits['test']['cpu_seconds']:.0f}"
    return ["best_text", f"`{system.name}`", *error_rates(splits), "", "", decoding]


def best_row(name: str, out: Path) -> list[str]:
    """Return a row of what a run of ``method=best`` took, and what it left."""
    results = read_results(out / name)
    minutes = sum(stage["cpu_seconds"] for stage in results["stages"].values()) / 60
    total, largest = megabytes(out / name), max(map(megabytes, (out / name / "systems").iterdir()))
    return [
        f"`best` on {name.partition('-')[0]}",
        f"{minutes:.0f} CPU minutes; leaves {total:,.0f} MB, with checkpoints of up to "
        f"{largest:.0f} MB",
    ]


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def size_rows(corpora: Path, out: Path) -> list[list[str]]:
    """Return what the benchmarks of memory and of a network's update print, on libri5."""

    def printed(script: str, *arguments: object) -> list[str]:
        command = [sys.executable, str(SCRIPTS / script), *map(str, arguments)]
        return subprocess.check_output(command, env=ONE_THREAD, text=True).splitlines()

    train("libri5-baseline", corpora, out)
    corpus, sat = corpora / "libri5", out / "libri5-baseline" / "systems" / "sat"
    folder = out / "size"
    folder.mkdir(exist_ok=True)
    lines = {
        "A large trigram": printed(
            "benchmark_large_lm.py", sat, write_clip(corpus, folder), folder
        ),
        "A training pass over libri5, and over ten copies of it": [
            line
            for copies in (1, 10)
            for line in printed("benchmark_scale.py", sat, corpus, folder, copies)
        ],
        "A hybrid's update of 50 seconds of speech": printed("benchmark_hybrid.py", corpus)[1:],
    }
    return [[what, "; ".join(figures)] for what, figures in lines.items()]


def publish(table: str, rows: list[list[str]], page: Path = PAGE) -> None:
    """Put ``rows`` in the place of those with the same first cell, or else at the table's end."""
    text = page.read_text(encoding="utf-8")
    match = re.search(rf"<!-- {table} -->\n\n\|.*\n\|.*\n((?:\|.*\n)*)", text)
    assert match, f"{page} has no table {table}"
    groups: dict[str, list[str]] = {}
    for line in match[1].splitlines():
        groups.setdefault(line.split("|")[1].strip(), []).append(line)
    for first in dict.fromkeys(row[0] for row in rows):
        groups[first] = [f"| {' | '.join(row)} |" for row in rows if row[0] == first]
    lines = "".join(f"{line}\n" for group in groups.values() for line in group)
    write_text(page, text[: match.start(1)] + lines + text[match.end(1) :])


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("corpora", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    arguments = parser.parse_args()
    known = [*RUNS, *POOLED_RUNS, "speed", "size"]
    chosen = []
    for wanted in arguments.names:
        if wanted in known:
            chosen.append(wanted)
        else:
            chosen += [name for name in known if name.startswith(wanted)]
    if not chosen:
        parser.error(f"the runs are {', '.join(known)}")
    for name in chosen:
        if name == "speed":
            publish(name, speed_rows(arguments.corpora / "libri5", arguments.out / name))
        elif name in POOLED_RUNS:
            rows = pooled_rows(name, arguments.corpora, arguments.out)
            publish("pooled", rows, PAGE.with_name(POOLED_RUNS[name][1]))
        elif name == "size":
            publish(name, size_rows(arguments.corpora, arguments.out))
        else:
            train(name, arguments.corpora, arguments.out)
            publish(name.partition("-")[0], run_rows(name, arguments.out))
            if name.endswith("-best"):
                publish("size", [best_row(name, arguments.out)])
            if name == "libri5-best":
                publish("libri5", [text_row(arguments.corpora, arguments.out)])


if __name__ == "__main__":
    main()
