"""``combo gpu``: check that a GPU agrees with the CPU, and time each stage on both.

``combo.gpu_check`` makes the comparisons. This module prints them, writes them as JSON, and fails
with advice if any disagree.
"""

import json
import logging
from dataclasses import replace
from pathlib import Path

import torch

from combo.common.device import choose_device
from combo.common.errors import require
from combo.common.operators import PLAIN_VARIABLE, why_no_kernels
from combo.common.outputs import Outputs
from combo.common.parallel import num_workers
from combo.common.text import format_columns
from combo.config.verbs import GpuConfig
from combo.gpu_check import kernels
from combo.gpu_check.comparison import (
    Bench,
    Record,
    is_simulated,
    kernel_record,
    kernel_table,
    missing_library,
    stage_record,
    stage_table,
)
from combo.gpu_check.stages import STAGES
from combo.search.engine import choose_engine

log = logging.getLogger(__name__)


def run(config: GpuConfig) -> None:
    """Check every kernel and stage, and write the figures to ``out``."""
    require(torch.cuda.is_available(), f"torch {torch.__version__} finds no GPU to check.")
    device, out = choose_device(config.device), Path(config.out).expanduser()
    require(device.type == "cuda", "device must name a GPU, to compare with the CPU.")
    outputs = Outputs(out.parent, "gpu", overwrite=config.overwrite)
    outputs.reserve(out.name)
    engine = choose_engine(config.search, device)
    bench = Bench(device, config.search, config.minutes, config.states)
    notes: list[str] = []
    figures = {
        "combo_gpu_check": 1,  # the version of this format
        "gpu": torch.cuda.get_device_name(device),
        "simulated": is_simulated(device),
        "engine": engine.name,
        "torch": str(torch.__version__),
        "cpu_threads": num_workers(),
        "settings": {key: getattr(config, key) for key in ("minutes", "states", "repeats")},
        "kernels": _check_kernels(bench, config.repeats, notes),
        "stages": _compare_stages(bench, notes),
        "notes": notes,
    }
    _print(figures)
    outputs.write(out.name, json.dumps(figures, indent=1) + "\n")
    print(f"These figures are in {out}.")
    _require_agreement(figures)


def _check_kernels(bench: Bench, repeats: int, notes: list[str]) -> list[Record]:
    """Return a record of each kernel, and add to ``notes`` why any did not run."""
    why = "this device is simulated" if is_simulated(bench.device) else why_no_kernels(bench.device)
    if why:
        notes.append(f"No Triton kernel was run, since {why}. Tensor code took their place.")
        return []
    system, speech = bench.gaussians.on_gpu, replace(bench.gaussians.speech, device=bench.device)
    records = []
    with torch.cuda.device(bench.device):
        for sample in kernels.samples(system, speech):
            check = kernels.check(sample, repeats)
            log.info("%s %s.", check.name, "agrees" if check.agrees else "DISAGREES")
            records.append(kernel_record(check))
            if check.failure:
                notes.append(f"{check.name} could not run: {check.failure}")
    return records


def _compare_stages(bench: Bench, notes: list[str]) -> list[Record]:
    """Return a record of each stage, and add to ``notes`` what else a reader should know."""
    is_real = not is_simulated(bench.device)
    records = []
    for comparison in bench.comparisons():
        log.info("%s %s.", comparison.stage.name, "agrees" if comparison.agrees else "DISAGREES")
        records.append(stage_record(comparison, is_real))
        if comparison.note:
            notes.append(comparison.note)
    for stage in STAGES:
        if library := missing_library(stage):
            notes.append(f"{stage.name} was not run, since {library} is not installed.")
    if not is_real:
        notes.append("This device is simulated on the CPU, so it has no speed to show.")
    return records


def _print(figures: Record) -> None:
    print(
        "GPU: {gpu}. Engine: {engine}. torch {torch}. CPU threads: {cpu_threads}.".format(**figures)
    )
    print(format_columns(stage_table(figures["stages"]), texts=2))
    if figures["kernels"]:
        print(format_columns(kernel_table(figures["kernels"]), texts=2))
    print(*figures["notes"], sep="\n")


def _require_agreement(figures: Record) -> None:
    wrong_kernels, wrong_stages = _disagreeing(figures["kernels"]), _disagreeing(figures["stages"])
    require(
        not wrong_kernels,
        f"These kernels fail on this GPU: {wrong_kernels}. Set {PLAIN_VARIABLE}=1 to do without "
        "kernels, and check again.",
    )
    require(not wrong_stages, f"The GPU disagrees with the CPU in: {wrong_stages}. Use device=cpu.")


def _disagreeing(records: list[Record]) -> str:
    return ", ".join(record["name"] for record in records if not record["agrees"])
