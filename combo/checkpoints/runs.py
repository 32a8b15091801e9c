"""The folders of checkpoints: which one a run or an id means, and where a new one may go.

Wherever a checkpoint is asked for, the ``out`` folder of a training run stands for its best system
on dev, as its ``results.json`` tells. An id on the Hugging Face Hub stands for the folder in the
cache to which it is downloaded.
"""

import json
import logging
from os import PathLike
from pathlib import Path

from combo.checkpoints.hub_ids import download_checkpoint, is_hub_id, name_on_hub, why_no_hub_id
from combo.checkpoints.results_schema import (
    RESULTS_FILE,
    Rate,
    Results,
    SplitFigures,
    model_entry,
)
from combo.common.errors import ComboError, abridge, require
from combo.common.outputs import Outputs
from combo.system.saving import CHECKPOINT, require_no_run

log = logging.getLogger(__name__)

CHECKPOINT_ARRAYS = "system-*"  # This matches the files of a checkpoint beside its JSON.


def find_checkpoint(checkpoint: str | PathLike[str]) -> Path:
    """Return the folder of the checkpoint that a user has named.

    Args:
        checkpoint: A checkpoint's folder, or that of a run, which means its best system on dev. A
            string may also be an id on the Hugging Face Hub, whose files are then downloaded.

    Raises:
        ComboError: The folder is neither a checkpoint nor a run that has trained a system, or the
            download failed.
    """
    require(
        isinstance(checkpoint, str | PathLike),
        f"A checkpoint is named by a folder or a Hub id, and not by a {type(checkpoint).__name__}.",
    )
    if is_hub_id(checkpoint):
        return download_checkpoint(str(checkpoint))
    folder = Path(checkpoint).expanduser()
    if (folder / CHECKPOINT).is_file():
        return folder
    results_file = folder / RESULTS_FILE
    if not results_file.is_file():
        jobs = sorted(path.parent for path in folder.glob(f"*/{RESULTS_FILE}"))
        advice = f" Name one of the runs in it: {abridge(jobs)}" if jobs else ""
        advice += why_no_hub_id(checkpoint)
        raise ComboError(
            f"{checkpoint} is not a checkpoint: {folder / CHECKPOINT} does not exist.{advice}"
        )
    try:
        results = json.loads(results_file.read_text(encoding="utf-8"))
        name = best_on_dev(results, folder / "systems")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ComboError(f"{results_file} is damaged. Name a folder under systems/.") from error
    require(name, f"{checkpoint} holds no trained system. Give the out folder of combo train.")
    log.info("Using %s, the best system of %s on dev.", name, checkpoint)
    return folder / "systems" / name


def checkpoint_name(folder: Path) -> str:
    """Return the name, for results and files, of a folder that :func:`find_checkpoint` gave."""
    return name_on_hub(folder) or folder.resolve().name


def checkpoint_outputs(
    out: str, command: str, checkpoint: str, overwrite: bool
) -> tuple[Path, Outputs]:
    """Return the folder that ``checkpoint`` means, and the outputs for a new one made from it.

    Raises:
        ComboError: ``out`` is that checkpoint or a run, or has one that may not be replaced.
    """
    source = find_checkpoint(checkpoint)
    outputs = Outputs(out, command, [source], overwrite)
    outputs.same_as(checkpoint)
    is_source = outputs.folder.resolve() == source.resolve()
    require(not is_source, f"out={out} is the checkpoint itself. Give another folder.")
    require_no_run(outputs.folder)
    outputs.reserve(CHECKPOINT)
    return source, outputs


def best_on_dev(results: Results, systems_folder: Path) -> str:
    """Return the name of the latest corpus's best saved system, or an empty one if it has none.

    Systems are ranked by the rate that was tuned, and of equals the last to be trained wins. One
    that ``method=best`` dropped counts only if no other is left, since it gains within the noise or
    harms the other rate.
    """
    saved = {path.parent.name for path in systems_folder.glob(f"*/{CHECKPOINT}")}
    dev = _dev_figures(results)
    usable = (saved & dev.keys()) - of_earlier_corpora(results)
    dropped = {name for name, step in results.get("steps", {}).items() if not step["kept"]}
    eligible = (usable - dropped) or usable
    latest_first = [name for name in reversed(dev) if name in eligible]
    tuned_rates = {model_entry(results, name).get("tuned_rate") for name in latest_first}
    rate: Rate = "cer" if tuned_rates == {"cer"} else "wer"
    return min(latest_first, key=lambda name: dev[name][rate], default="")


def of_earlier_corpora(results: Results) -> set[str]:
    """Return the names of the systems that were scored on another dev than the latest run's."""
    dev = _dev_figures(results)
    if not dev:
        return set()
    run_order = {run: index for index, run in enumerate(results.get("runs", {}))}

    def recency(name: str) -> int:
        return run_order.get(model_entry(results, name).get("run", ""), -1)

    latest = max(reversed(dev), key=recency)

    def has_latest_dev(name: str) -> bool:
        # Older results have no hash of dev's text, but its sizes tell nearly as much.
        hashes = {model_entry(results, system).get("dev_text") for system in (name, latest)}
        has_other_text = len(hashes - {None}) > 1
        return not has_other_text and _size(dev[name]) == _size(dev[latest])

    return {name for name in dev if not has_latest_dev(name)}


def _dev_figures(results: Results) -> dict[str, SplitFigures]:
    """Return the figures on dev of each system, but for those that ``combo eval`` entered."""
    return {
        name: splits["dev"]
        for name, splits in results["systems"].items()
        if "dev" in splits and "evaluated_by" not in model_entry(results, name)
    }


def _size(figures: SplitFigures) -> tuple[int | None, float | None]:
    return figures.get("words"), figures.get("audio_seconds")
