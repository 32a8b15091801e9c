"""``combo gpu``"""

import logging

import torch

from combo.cli.config.gpu import GpuConfig
from combo.common.device import choose_device
from combo.common.errors import require
from combo.common.threads import num_workers
from combo.gpu_check.comparison import Comparison, compare, is_simulated
from combo.report.tables import format_columns
from combo.search.engine import choose_engine

log = logging.getLogger(__name__)


def run(config: GpuConfig) -> None:
    require(torch.cuda.is_available(), f"torch {torch.__version__} finds no GPU to check.")
    device = choose_device(config.device)
    require(device.type == "cuda", "device must name a GPU, to compare with the CPU.")
    engine, is_real = choose_engine(config.search, device), not is_simulated(device)
    comparisons = []
    for comparison in compare(device, config.search, config.minutes, config.states):
        log.info("%s %s.", comparison.stage.name, "agrees" if comparison.agrees else "DISAGREES")
        comparisons.append(comparison)

    name, threads = torch.cuda.get_device_name(device), num_workers()
    print(f"GPU: {name}. Engine: {engine.name}. torch {torch.__version__}. CPU threads: {threads}.")
    heads = ["stage", "agrees", "difference", "allowed", "CPU seconds", "GPU seconds", "speed-up"]
    print(format_columns([heads, *(_row(each, is_real) for each in comparisons)], texts=2))
    if not is_real:
        print("This device is simulated on the CPU, so it has no speed to show.")
    wrong = [each.stage.name for each in comparisons if not each.agrees]
    require(not wrong, f"The GPU disagrees with the CPU in: {', '.join(wrong)}. Use device=cpu.")


def _row(found: Comparison, is_real: bool) -> list[str]:
    speed = [f"{found.gpu_seconds:.2f}", f"{found.cpu_seconds / found.gpu_seconds:.1f}"]
    return [
        found.stage.name,
        "yes" if found.agrees else "NO",
        f"{found.difference:.3%}",
        f"{found.stage.tolerance:.1%}",
        f"{found.cpu_seconds:.2f}",
        *(speed if is_real else ["-", "-"]),
    ]
