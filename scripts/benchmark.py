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
from combo.config.corpus import CorpusConfig
from combo.config.methods import BaselineConfig
from combo.config.training import ExperimentConfig
from combo.experiment.experiment import Experiment
from combo.methods import baseline
from combo.report.tables import format_columns


@dataclass
class Settings:
    checkpoint: str | None = None  # of Gaussians, such as systems/sat
    corpus: CorpusConfig = field(default_factory=CorpusConfig)  # its dev split is used
    seconds: float = 300.0  # of speech
    device: str = "cpu"  # of combo, k2 and the matrix product; Kaldi's parts have only the CPU
    beams: list[float] = field(default_factory=lambda: [8.0, 10.0, 13.0])  # of decoding
    tasks: list[str] = field(default_factory=lambda: list(TASKS))
    k2_python: str = sys.executable  # of an environment that has combo and k2


def read_settings(arguments: list[str]) -> Any:
    named = [each.replace("corpus=", "corpus.name=", 1) for each in arguments]
    settings = OmegaConf.merge(OmegaConf.structured(Settings), OmegaConf.from_dotlist(named))
    require(set(settings.tasks) <= set(TASKS), f"tasks must be of {', '.join(TASKS)}.")
    return OmegaConf.to_object(settings)


def trained(settings: Settings, out: Path) -> str:
    config = ExperimentConfig(str(out), device=settings.device, corpus=settings.corpus)
    baseline.run(Experiment(config), BaselineConfig(systems=["sat"]))
    return str(out / "systems" / "sat")


def measure(settings: Settings, folder: Path, task: str, name: str) -> dict[str, Any] | None:
    python = settings.k2_python if "k2" in name else sys.executable
    done = subprocess.run(
        [python, "-m", "benchmarks.contender", str(folder), task, name],
        cwd=Path(__file__).parent,
        env=os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"),
        capture_output=True,
        encoding="utf-8",
    )
    require(done.returncode == 0, f"{name} failed at {task}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def rows_of(task: str, measured: dict[str, dict[str, Any] | None]) -> list[list[str]]:
    """Each one's quickest run that errs no more than the worst of all their best runs."""
    present = [each["runs"] for each in measured.values() if each]
    allowed = max(min(run.get("error", 0) for run in runs) for runs in present)
    rows, ours = [], None
    for name, found in measured.items():
        if found is None:
            rows.append([task, name, "missing", "", "", ""])
            continue
        good = (run for run in found["runs"] if run.get("error", 0) <= allowed)
        run = min(good, key=lambda each: each["seconds"])
        ours = ours or run["seconds"]
        figures = [f"{run['seconds']:.3f}", f"{run['seconds'] / ours:.2f}", f"{found['peak']:,.0f}"]
        rows.append([task, name, *figures, run.get("note", "")])
    return rows


def main(settings: Settings) -> None:
    rows = [["task", "by", "seconds", "times combo's", "peak MB", ""]]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        settings.checkpoint = str(Path(settings.checkpoint or trained(settings, folder)).resolve())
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
