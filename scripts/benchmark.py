"""combo and its peers side by side, on the same inputs, each on one thread in its own process.

    python scripts/benchmark.py [checkpoint=DIR corpus=NAME corpus.root=DIR] [key=value ...]

With no checkpoint, it first trains one. A peer that is not installed is listed as missing.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.contender import TASKS
from benchmarks.inputs import write_inputs
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from combo.common.errors import ComboError, require
from combo.common.text import format_columns
from combo.config.corpus import CorpusConfig
from combo.config.methods import BaselineConfig
from combo.config.training import ExperimentConfig
from combo.experiment.experiment import Experiment
from combo.methods import baseline


@dataclass
class Settings:
    """The keys of the command line.

    Attributes:
        checkpoint: A system of Gaussians, such as ``systems/sat``.
        corpus: Its dev split gives the speech, of which so many ``seconds`` are used.
        device: Where combo, k2 and the matrix product run. Kaldi's parts have only the CPU.
        beams: The beams at which decoding is tried.
        k2_python: The interpreter of an environment that has combo and k2.
    """

    checkpoint: str | None = None
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    seconds: float = 300.0
    device: str = "cpu"
    beams: list[float] = field(default_factory=lambda: [8.0, 10.0, 13.0])
    tasks: list[str] = field(default_factory=lambda: list(TASKS))
    k2_python: str = sys.executable


def read_settings(arguments: list[str]) -> Any:
    named = [argument.replace("corpus=", "corpus.name=", 1) for argument in arguments]
    settings = OmegaConf.merge(OmegaConf.structured(Settings), OmegaConf.from_dotlist(named))
    require(set(settings.tasks) <= set(TASKS), f"tasks must be of {', '.join(TASKS)}.")
    return OmegaConf.to_object(settings)


def train_checkpoint(settings: Settings, out: Path) -> str:
    config = ExperimentConfig(str(out), device=settings.device, corpus=settings.corpus)
    baseline.run(Experiment(config), BaselineConfig(systems=["sat"]))
    return str(out / "systems" / "sat")


def measure(settings: Settings, folder: Path, task: str, name: str) -> dict[str, Any] | None:
    """Run one contender in a process of its own. Return None if it is not installed."""
    python = settings.k2_python if "k2" in name else sys.executable
    process = subprocess.run(
        [python, "-m", "benchmarks.contender", str(folder), task, name],
        cwd=Path(__file__).parent,
        env=os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"),
        capture_output=True,
        encoding="utf-8",
    )
    require(process.returncode == 0, f"{name} failed at {task}:\n{process.stderr}")
    return json.loads(process.stdout.splitlines()[-1])


def rows_of(task: str, measured: dict[str, dict[str, Any] | None]) -> list[list[str]]:
    """Return a row for each contender, so that their times compare at equal accuracy.

    Each has its quickest run that errs no more than the worst of all the contenders' best runs.
    """
    present = [result["runs"] for result in measured.values() if result]
    allowed = max(min(run.get("error", 0) for run in runs) for runs in present)
    rows, our_seconds = [], None
    for name, result in measured.items():
        if result is None:
            rows.append([task, name, "missing", "", "", ""])
            continue
        good = (run for run in result["runs"] if run.get("error", 0) <= allowed)
        run = min(good, key=lambda run: run["seconds"])
        our_seconds = our_seconds or run["seconds"]  # combo is the first contender.
        figures = [
            f"{run['seconds']:.3f}",
            f"{run['seconds'] / our_seconds:.2f}",
            f"{result['peak']:,.0f}",
        ]
        rows.append([task, name, *figures, run.get("note", "")])
    return rows


def main(settings: Settings) -> None:
    rows = [["task", "by", "seconds", "times combo's", "peak MB", ""]]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        settings.checkpoint = str(
            Path(settings.checkpoint or train_checkpoint(settings, folder)).resolve()
        )
        print(write_inputs(folder, settings))
        for task in settings.tasks:
            measured = {name: measure(settings, folder, task, name) for name in TASKS[task]}
            print(task, json.dumps(measured), file=sys.stderr)
            rows += rows_of(task, measured)
    print(format_columns(rows, texts=2))


if __name__ == "__main__":
    if {"-h", "--help"} & set(sys.argv):
        print(__doc__, OmegaConf.to_yaml(Settings), sep="\n")
    else:
        try:
            main(read_settings(sys.argv[1:]))
        except (ComboError, OmegaConfBaseException) as error:
            sys.exit(f"benchmark: {error}")
