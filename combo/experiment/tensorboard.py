"""A run's log for TensorBoard: its settings, its training curves and its systems' error rates.

A run that is resumed or repeated goes through all its stages again, and the cache gives back their
curves. So the log is written afresh each time, and has every point once.
"""

import re
import sys
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tensorboardX

from combo.checkpoints.results_schema import RATES, SplitFigures
from combo.common import distributed
from combo.config.resolved import ResolvedConfig

_FLUSH_SECONDS = 5
_SUFFIX = ".combo"  # It tells combo's event files from any that a user has put beside them.
_NOT_IN_A_TAG = re.compile(r"[^-/\w.]")


class TensorBoardLog:
    """The event file in ``out/tensorboard/RUN``. Only the leading process writes it.

    Args:
        config: The run's name and settings. Without them, nothing is logged.
    """

    def __init__(self, out: Path, config: ResolvedConfig | None) -> None:
        self._out = out
        self._config = config
        self._writer: Any = None
        self._mark_of_success: Any = None
        self._logged: dict[str, list[float]] = defaultdict(list)  # the points so far, by tag

    def open(self) -> None:
        """Start the log with the run's settings, in place of an earlier attempt's."""
        if self._writer is not None or self._config is None or not distributed.is_leader():
            return
        folder = self._out.absolute() / "tensorboard" / self._config.name
        for earlier in folder.glob(f"events.out.tfevents.*{_SUFFIX}"):
            earlier.unlink(missing_ok=True)
        # MLflow imports torch's writer to listen to it, and hears no other. It is not the usual
        # one here, since it needs all of TensorBoard installed.
        library: Any = sys.modules.get("torch.utils.tensorboard", tensorboardX)
        self._writer = library.SummaryWriter(
            str(folder),
            max_queue=0,  # With a limit, a run would hang once a full disk had stopped the writer.
            flush_secs=_FLUSH_SECONDS,
            filename_suffix=f".{uuid.uuid4().hex[:8]}{_SUFFIX}",
        )
        # ``add_hparams`` would make another folder, and fix the table's columns as this run's keys.
        _, settings, self._mark_of_success = library.summary.hparams(self._config.by_key(), {})
        self._writer.file_writer.add_summary(settings)

    def add_curves(self, name: str, curves: Mapping[str, Sequence[float]]) -> None:
        """Log those points of a stage's or a network's curves, by measure, that are new."""
        for measure, values in curves.items():
            tag = f"{name}/{measure}"
            for value in values[len(self._logged[tag]) :]:
                self._add_point(tag, value)

    def add_system(self, name: str, figures: Mapping[str, SplitFigures]) -> None:
        """Log a system's WER and CER on each split."""
        self._add_error_rates(f"{name}/", figures)

    def add_result(self, figures: Mapping[str, SplitFigures]) -> None:
        """Log the error rates of the run's result, and mark the run as finished."""
        self._add_error_rates("", figures)
        if self._writer is not None:  # This also makes MLflow pass on the last point.
            self._writer.file_writer.add_summary(self._mark_of_success)

    def close(self) -> None:
        """Write what is still waiting. Nothing more may be logged."""
        writer, self._writer, self._config = self._writer, None, None
        if writer is not None:
            writer.close()

    def _add_error_rates(self, prefix: str, figures: Mapping[str, SplitFigures]) -> None:
        for split, split_figures in figures.items():
            for rate in RATES:
                tag = f"{prefix}{split}_{rate}"
                if self._logged[tag][-1:] != [split_figures[rate]]:
                    self._add_point(tag, split_figures[rate])

    def _add_point(self, tag: str, value: float) -> None:
        self.open()
        self._logged[tag].append(value)
        if self._writer is not None:
            self._writer.add_scalar(_NOT_IN_A_TAG.sub("_", tag), value, len(self._logged[tag]))
