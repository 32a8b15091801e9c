"""``combo gpu``"""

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
from combo.config.verbs import GpuConfig
from combo.gpu_check import comparison as results
from combo.gpu_check import kernels
from combo.gpu_check.comparison import Bench, is_simulated, missing_library
from combo.gpu_check.stages import STAGES
from combo.report.tables import format_columns
from combo.search.engine import choose_engine

log = logging.getLogger(__name__)


def run(config: GpuConfig) -> None:
    require(torch.cuda.is_available(), f"torch {torch.__version__} finds no GPU to check.")
    device, out = choose_device(config.device), Path(config.out).expanduser()
    require(device.type == "cuda", "device must name a GPU, to compare with the CPU.")
    outputs = Outputs(out.parent, "gpu", overwrite=config.overwrite)
    outputs.reserve(out.name)
    engine, is_real = choose_engine(config.search, device), not is_simulated(device)
    bench = Bench(device, config.search, config.minutes, config.states)
    notes: list[str] = []
    found = {
        "combo_gpu_check": 1,
        "gpu": torch.cuda.get_device_name(device),
        "simulated": not is_real,
        "engine": engine.name,
        "torch": str(torch.__version__),
        "cpu_threads": num_workers(),
        "settings": {key: getattr(config, key) for key in ("minutes", "states", "repeats")},
        "kernels": _kernels(bench, config.repeats, notes),
        "stages": _stages(bench, notes),
        "notes": notes,
    }
    _print(found)
    outputs.write(out.name, json.dumps(found, indent=1) + "\n")
    print(f"These figures are in {out}.")
    _require_agreement(found)


def _kernels(bench: Bench, repeats: int, notes: list[str]) -> list[results.Record]:
    why = "this device is simulated" if is_simulated(bench.device) else why_no_kernels(bench.device)
    if why:
        notes.append(f"No Triton kernel was run, since {why}. Tensor code took their place.")
        return []
    _, system, speech = bench.gaussians
    records = []
    with torch.cuda.device(bench.device):
        for sample in kernels.samples(system, replace(speech, device=bench.device)):
            check = kernels.check(sample, repeats)
            log.info("%s %s.", check.name, "agrees" if check.agrees else "DISAGREES")
            records.append(results.kernel_record(check))
            if check.failure:
                notes.append(f"{check.name} could not run: {check.failure}")
    return records


def _stages(bench: Bench, notes: list[str]) -> list[results.Record]:
    records, is_real = [], not is_simulated(bench.device)
    for comparison in bench.comparisons():
        log.info("%s %s.", comparison.stage.name, "agrees" if comparison.agrees else "DISAGREES")
        records.append(results.stage_record(comparison, is_real))
        if comparison.note:
            notes.append(comparison.note)
    for stage in STAGES:
        if library := missing_library(stage):
            notes.append(f"{stage.name} was not run, since {library} is not installed.")
    if not is_real:
        notes.append("This device is simulated on the CPU, so it has no speed to show.")
    return records


def _print(found: results.Record) -> None:
    print(
        "GPU: {gpu}. Engine: {engine}. torch {torch}. CPU threads: {cpu_threads}.".format(**found)
    )
    print(format_columns(results.stage_table(found["stages"]), texts=2))
    if found["kernels"]:
        print(format_columns(results.kernel_table(found["kernels"]), texts=2))
    print(*found["notes"], sep="\n")


def _require_agreement(found: results.Record) -> None:
    wrong_kernels, wrong_stages = (
        ", ".join(record["name"] for record in found[part] if not record["agrees"])
        for part in ("kernels", "stages")
    )
    require(
        not wrong_kernels,
        f"These kernels fail on this GPU: {wrong_kernels}. Set {PLAIN_VARIABLE}=1 to do without "
        "kernels, and check again.",
    )
    require(not wrong_stages, f"The GPU disagrees with the CPU in: {wrong_stages}. Use device=cpu.")
