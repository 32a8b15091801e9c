"""The folders of checkpoints: which one a run's folder means, and where a new one may go."""

import json
import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from combo.common.errors import ComboError, abridge, require
from combo.common.outputs import Outputs
from combo.system.recogniser import CHECKPOINT, require_no_run

log = logging.getLogger(__name__)

Results = Mapping[str, Any]

CHECKPOINT_ARRAYS = "system-*"  # the names of a checkpoint's other files


def find_checkpoint(checkpoint: str | PathLike[str]) -> Path:
    """Return a checkpoint's folder itself, or for that of a run, its best system on dev."""
    folder = Path(checkpoint).expanduser()
    if (folder / CHECKPOINT).is_file():
        return folder
    results = folder / "results.json"
    if not results.is_file():
        jobs = sorted(path.parent for path in folder.glob("*/results.json"))
        advice = f" Name one of the runs in it: {abridge(jobs)}" if jobs else ""
        raise ComboError(
            f"{checkpoint} is not a checkpoint: {folder / CHECKPOINT} does not exist.{advice}"
        )
    try:
        name = best_on_dev(json.loads(results.read_text(encoding="utf-8")), folder / "systems")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ComboError(f"{results} is damaged. Name a folder under systems/.") from error
    require(name, f"{checkpoint} holds no trained system. Give the out folder of combo train.")
    log.info("Using %s, the best system of %s on dev.", name, checkpoint)
    return folder / "systems" / name


def checkpoint_outputs(
    out: str, command: str, checkpoint: str, overwrite: bool
) -> tuple[Path, Outputs]:
    """Return the folder that ``checkpoint`` means, and the outputs for a new one made from it."""
    source = find_checkpoint(checkpoint)
    outputs = Outputs(out, command, [source], overwrite)
    outputs.same_as(checkpoint)
    is_source = outputs.folder.resolve() == source.resolve()
    require(not is_source, f"out={out} is the checkpoint itself. Give another folder.")
    require_no_run(outputs.folder)
    outputs.reserve(CHECKPOINT)
    return source, outputs


def best_on_dev(results: Results, systems: Path) -> str:
    """Return the name of the best of the latest corpus's systems, by the rate that was tuned.

    Of equals, it is the one that was trained last. What ``method=best`` dropped does not count: it
    gains within the noise, or harms the other rate.
    """
    saved = {path.parent.name for path in systems.glob(f"*/{CHECKPOINT}")}
    earlier = of_earlier_corpora(results)
    dev = {name: figures for name, figures in _trained(results).items() if name not in earlier}
    dropped = {name for name, step in results.get("steps", {}).items() if not step["kept"]}
    usable = saved & dev.keys()
    names = [name for name in reversed(dev) if name in (usable - dropped or usable)]
    rates = {_model(results, name).get("tuned_rate") for name in names}
    return min(names, key=lambda name: dev[name]["cer" if rates == {"cer"} else "wer"], default="")


def of_earlier_corpora(results: Results) -> set[str]:
    """Return the names of the systems that were scored on another dev than the latest run's."""
    dev = _trained(results)
    if not dev:
        return set()
    order = {run: place for place, run in enumerate(results.get("runs", {}))}
    latest = max(reversed(dev), key=lambda name: order.get(_model(results, name).get("run"), -1))

    def has_same_dev(name: str) -> bool:
        # Older results have no hash of dev's text, but its sizes tell nearly as much.
        texts = {_model(results, system).get("dev_text") for system in (name, latest)} - {None}
        sizes = (dev[name].get(key) == dev[latest].get(key) for key in ("words", "audio_seconds"))
        return len(texts) < 2 and all(sizes)

    return {name for name in dev if not has_same_dev(name)}


def _trained(results: Results) -> dict[str, Results]:
    """Return the figures on dev of each system, but for those that ``combo eval`` entered."""
    return {
        name: splits["dev"]
        for name, splits in results["systems"].items()
        if "dev" in splits and "evaluated_by" not in _model(results, name)
    }


def _model(results: Results, name: str) -> Results:
    return results.get("models", {}).get(name, {})
