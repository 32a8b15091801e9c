"""Plot what each union of a word-graph run gained against its phoneme mismatch rate.

python scripts/plot_mismatch.py exp/libri5/results.json docs/mismatch.svg

It needs matplotlib. As in the paper's Figure 3, the gain is over the mean of the pair.
"""

import argparse
import json
from pathlib import Path

from matplotlib import pyplot


def points(results: dict) -> dict[str, tuple[float, float]]:
    """Return each pair's mismatch rate on dev, and its relative gain on test."""
    errors = {name: splits["test"]["errors"] for name, splits in results["systems"].items()}
    by_pair = {}
    for pair, entry in results["mismatch"].items():
        first, second = pair.split("+")
        for union in {f"union_{first}+{second}", f"union_{second}+{first}"} & errors.keys():
            mean = (errors[first] + errors[second]) / 2
            by_pair[pair] = (entry["rate"], 100 * (mean - errors[union]) / max(mean, 1))
    return by_pair


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+", help="one panel for each")
    parser.add_argument("out", type=Path)
    settings = parser.parse_args()
    pyplot.rcParams["svg.fonttype"] = "none"
    count = len(settings.results)
    figure, panels = pyplot.subplots(1, count, figsize=(6 * count, 4), squeeze=False)
    for path, panel in zip(settings.results, panels[0], strict=True):
        for pair, point in sorted(points(json.loads(path.read_text(encoding="utf-8"))).items()):
            panel.scatter(*point, label=pair)
        panel.set(xlabel="Phoneme mismatch rate on dev, %", ylabel="Gain on test, %")
        panel.set_title(path.resolve().parent.name)
        panel.legend(fontsize="x-small")
    figure.savefig(settings.out, bbox_inches="tight", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
