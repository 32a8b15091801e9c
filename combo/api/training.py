"""``combo.train``: train a method on a corpus, tune it on dev and score it on test.

:func:`run_method` does the work, for the verb too. :func:`train` reads the words of a command line
for it, and keeps it from disturbing the program that calls.
"""

import inspect
import os
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import torch

from combo.checkpoints.loading import load
from combo.checkpoints.results_schema import Rate, Results, SplitFigures
from combo.checkpoints.runs import best_on_dev
from combo.common import distributed
from combo.common.device import choose_device
from combo.common.errors import ComboError, require
from combo.common.progress import showing_progress
from combo.common.targets import build_target, locate_target
from combo.config.composing import single_job
from combo.config.resolved import ResolvedConfig, Scalar
from combo.config.verbs import TrainConfig
from combo.experiment.experiment import Experiment
from combo.experiment.results import read_results
from combo.experiment.self_training import self_train
from combo.report.page import write_report
from combo.report.tables import format_systems
from combo.system.recogniser import Recogniser
from combo.system.saving import CHECKPOINT

# Runs take turns, since they share torch's random generator and the process's CPU clock.
_run_lock = threading.RLock()


@dataclass(frozen=True, repr=False, eq=False)
class RunRecord:
    """What a finished run has left in its folder. Error rates are in percent.

    Attributes:
        name: The run's name, which its config and its TensorBoard log have.
        out: The run's folder, as an absolute path.
        config_file: The resolved config, from which the run can be repeated.
        settings: The value of every setting, by dotted key.
        results: The content of ``results.json``, which has any earlier runs in ``out`` too.
        figures: The errors of this run's own systems, by name and split.
        best: The name of the one of them that is best on dev, of those that have checkpoints.
        result: The name of the method's result. It differs from ``best`` where the method has not
            beaten the system that it is compared with.
        rate: The error rate that the run tunes by, ``wer`` or ``cer``.
        is_synthetic: Whether the corpus is of synthetic speech.
    """

    name: str
    out: Path
    config_file: Path
    settings: dict[str, Scalar]
    results: Results
    figures: dict[str, dict[str, SplitFigures]]
    best: str
    result: str
    rate: Rate
    is_synthetic: bool

    @property
    def dev_error_rate(self) -> float:
        """Return the tuned error rate on dev of the method's result, which a sweeper minimises."""
        return self.figures[self.result]["dev"][self.rate]

    def __repr__(self) -> str:
        speech = ", on synthetic speech" if self.is_synthetic else ""
        return (
            f"Run {self.name} in {self.out}{speech}\n{format_systems(self.figures)}\n"
            f"The best system on dev is {self.best}. The method's result is {self.result}, with "
            f"{self.dev_error_rate:.2f}% {self.rate.upper()} on dev."
        )


@dataclass(frozen=True, repr=False, eq=False)
class Run(RunRecord):
    """What :func:`train` returns: a :class:`RunRecord`, and the run's best system.

    Attributes:
        system: The system ``best``, on the run's device. A later run in ``out`` does not change it.
            It is None only if the run has no checkpoint, as when it combines nothing but CTM files.
    """

    system: Recogniser | None


def train(overrides: Sequence[str | PathLike[str]], *, progress: bool = True) -> Run:
    """Do what ``combo train`` does, and return the run.

    The same call resumes a run that was interrupted. Calls from several threads take turns.

    Example::

        run = combo.train(["method=hybrid", "corpus=folder", "corpus.root=my_corpus", "out=exp"])
        print(run.system.transcribe("call.wav").text)

    Args:
        overrides: The words that follow ``combo train``, as a shell would pass them on. They may
            include ``--config-dir`` and ``--config-name``.
        progress: Whether to show the verb's progress on stderr. If the program's own logging takes
            messages of level INFO from the logger ``combo``, the lines go there.

    Raises:
        ComboError: A setting or the corpus is at fault, or the words ask for a sweep.
    """
    config, verbose_loggers = single_job("train", _words_of(overrides))
    device = distributed.own_device(choose_device(config.device))
    with _run_lock, showing_progress(progress, verbose_loggers), _restoring_torch(device):
        for module in config.imports:
            locate_target("imports", module)
        record = run_method(config)
        folder = record.out / "systems" / record.best
        system = (
            load(folder, device, config.search.engine) if (folder / CHECKPOINT).exists() else None
        )
    return Run(**vars(record), system=system)


def run_method(config: TrainConfig) -> RunRecord:
    """Run the method and write the report. Under ``torchrun``, every process calls this."""
    method = locate_target("method._target_", config.method._target_)
    require(callable(method), f"method._target_={config.method._target_} must name a function.")
    require(
        config.method.trains or not config.corpus.untranscribed,
        "This method trains nothing, so it cannot learn from corpus.untranscribed. Give its result "
        "as the teacher of another, as in method=hybrid teacher=DIR.",
    )
    torch.default_generator.manual_seed(config.seed)  # for whatever a user's own code draws
    arguments = build_target("method.arguments", config.method.arguments)
    try:
        # Wrong arguments should show before the corpus is loaded.
        inspect.signature(method).bind(None, None, **arguments)
    except TypeError as error:
        raise ComboError(
            f"method.arguments do not fit {config.method._target_}: {error}"
        ) from error

    def run_once(experiment: Experiment) -> None:
        method(experiment, config.method, **arguments)
        require(experiment.figures, f"{config.method._target_} must evaluate at least one system.")

    resolved = ResolvedConfig.of(config)
    with closing(Experiment(config, resolved)) as experiment:
        if config.corpus.untranscribed:
            self_train(experiment, run_once, getattr(config.method, "minutes", None))
        else:
            run_once(experiment)
        experiment.finish()
        is_leader = distributed.is_leader()
    distributed.leave()

    out = experiment.out.absolute()
    if is_leader:
        if config.keep_gb is not None:
            experiment.prune_cache(config.keep_gb * 1e9)
        write_report(experiment.out, config.overwrite)
    results = read_results(out)
    figures = {name: dict(splits) for name, splits in experiment.figures.items()}
    own_results = results.copy()
    own_results["systems"] = figures
    return RunRecord(
        name=resolved.name,
        out=out,
        config_file=out / resolved.file_name,
        settings=resolved.by_key(),
        results=results,
        figures=figures,
        best=best_on_dev(own_results, out / "systems") or experiment.result,
        result=experiment.result,
        rate=experiment.rate,
        is_synthetic=experiment.corpus.synthetic,
    )


def _words_of(overrides: Sequence[str | PathLike[str]]) -> list[str]:
    is_list = isinstance(overrides, Sequence) and not isinstance(overrides, str)
    require(
        is_list and all(isinstance(word, str | PathLike) for word in overrides),
        f'combo.train takes a list of words, such as ["seed=1", "out=exp"], not {overrides!r}.',
    )
    return [os.fspath(word) for word in overrides]


@contextmanager
def _restoring_torch(device: torch.device) -> Iterator[None]:
    """Leave torch's random generators and its number of threads as they were, come what may."""
    torch.empty(0, device=device)  # The generators of GPUs exist only once one has been used.
    gpus = range(len(torch.cuda.default_generators))
    threads = torch.get_num_threads()
    with torch.random.fork_rng(gpus):
        try:
            yield
        except KeyboardInterrupt as interrupt:
            # A notebook keeps the traceback, and with it a pass's threads, bars and tensors.
            traceback.clear_frames(interrupt.__traceback__)
            raise
        finally:
            torch.set_num_threads(threads)
