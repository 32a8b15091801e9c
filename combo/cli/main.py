"""``combo VERB key=value ...``: run a verb as a Hydra app over its module's ``run`` function.

An error that the user can mend ends the command with one message and no traceback. Hydra and the
verbs are imported only when they are needed, so that ``combo --help`` answers at once and no verb
waits for another's libraries.
"""

import argparse
import atexit
import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any, NoReturn

import combo
from combo.common.errors import ComboError, require

VERBS = {
    "train": "Train and evaluate a method on a corpus",
    "eval": "Score a checkpoint on a split of a corpus",
    "check": "List every fault of a corpus, and show how it is read",
    "align": "Find the times of the words and phones of transcripts",
    "report": "Write report.html from a run's results",
    "compare": "Compare runs, seeds or checkpoints in one table",
    "cache": "Show what a run's cache holds, or prune it",
    "transcribe": "Transcribe an audio file, or a folder of them",
    "search": "Find words and phrases in recordings that have no transcripts",
    "graph": "Give a checkpoint new words, a new language model or a grammar",
    "restructure": "Shrink a checkpoint to fewer Gaussians",
    "score": "Count the word and character errors of a hypothesis file",
    "fuse": "Combine several recognisers' CTM files or lattices",
    "gpu": "Check that a GPU agrees with the CPU, and time each stage on both",
}


def main() -> None:
    """Run the command in ``sys.argv``."""
    verb, *arguments = sys.argv[1:] or ["--help"]
    if verb in ("-h", "--help"):
        lines = (f"  {name:<13}{summary}" for name, summary in VERBS.items())
        print("Usage: combo VERB [key=value ...]\n", *lines, sep="\n")
        print("\n'combo VERB --help' explains a verb's settings.")
    elif verb == "--version":
        print(combo.__version__)
    elif verb not in VERBS:
        _fail(f"{verb!r} is not a verb. Choose {', '.join(VERBS)}.")
    else:
        try:
            _launch(verb, arguments)
        except KeyboardInterrupt:
            _stop()


def _launch(verb: str, arguments: Sequence[str]) -> None:
    with _without_collection():
        import hydra

        from combo.config.overrides import quote_arguments
        from combo.config.schemas import register

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as in every file that combo writes
    arguments = quote_arguments(arguments, verb)
    if {"-h", "--help"} & set(arguments):
        _print_help(verb, arguments)
        return
    register(verb)
    sys.argv = [f"combo {verb}", *arguments]

    @hydra.main(config_path="pkg://combo.configs", config_name=verb, version_base="1.3")
    def app(settings: Any) -> float | None:
        return _run(verb, settings, arguments)

    with _help_as_strings():
        app()


def _print_help(verb: str, arguments: Sequence[str]) -> None:
    from combo.cli.help import format_help

    try:
        print(format_help(verb, VERBS[verb], arguments))
    except ComboError as error:
        _fail(str(error))
    except BrokenPipeError:
        # A reader such as head has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _help_as_strings() -> Iterator[None]:
    """Turn the object that Hydra 1.3 gives argparse as a help into text, as Python 3.14 needs."""
    parser: Any = argparse.ArgumentParser
    original = parser.add_argument

    def add_argument(*arguments: Any, **options: Any) -> argparse.Action:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return original(*arguments, **options)

    parser.add_argument = add_argument
    try:
        yield
    finally:
        parser.add_argument = original


def _run(verb: str, settings: Any, arguments: Sequence[str]) -> float | None:
    """Run one job, and return any figure for a sweeper. Hydra calls this for each job."""
    from combo.cli.sweeps import in_own_folder
    from combo.common.targets import locate_target
    from combo.config.overrides import to_dataclass

    try:
        config = to_dataclass(settings)
        is_alone = int(os.environ.get("WORLD_SIZE", 1)) == 1
        require(is_alone or verb == "train", f"Only train runs in several processes, not {verb}.")
        # Any of these steps may be the first to import torch.
        with _without_collection():
            _log_to_stderr()
            for name in getattr(config, "imports", []):
                locate_target("imports", name)
            module = _verb_module(verb)
        if verb == "train":
            config = in_own_folder(config, settings, arguments)
        return module.run(config)
    except (ComboError, OSError) as error:
        _fail_job(str(error))
    except (MemoryError, RuntimeError) as error:
        from combo.common.device import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        _fail_job(f"Out of memory, in work that cannot be split further. {error}")


def _verb_module(verb: str) -> ModuleType:
    return importlib.import_module(f"combo.cli.{verb}")


@contextmanager
def _without_collection() -> Iterator[None]:
    """Hide what the block imports from the garbage collector, which would spend a second on torch.

    A process that has torch already is someone else's program, or has done this before.
    """
    if "torch" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)  # This spares the last collection the modules that come later.


def _stop() -> NoReturn:
    """Exit without waiting for the threads' batches. Nothing half written is ever read."""
    print("combo: Interrupted. The same command resumes a training run.", file=sys.stderr)
    sys.stdout.flush()
    atexit._run_exitfuncs()
    os._exit(130)


def _log_to_stderr() -> None:
    from combo.common.progress import ConsoleHandler, console, is_first_process

    console.quiet = not is_first_process()
    logger = logging.getLogger("combo")
    logger.handlers, logger.propagate = [ConsoleHandler()], False
    logger.setLevel(logger.level or logging.INFO)  # hydra.verbose=combo sets it to DEBUG


def _fail_job(message: str) -> NoReturn:
    """End a job with a message.

    A launcher such as submitit takes an exit for a crash, and a sweeper such as Optuna's may go on
    after a failed trial. So those get an error.
    """
    from hydra.core.hydra_config import HydraConfig
    from hydra.errors import CompactHydraException
    from hydra.types import RunMode

    from combo.cli.sweeps import is_trial

    settings = HydraConfig.get()
    is_local = settings.mode == RunMode.RUN or settings.launcher._target_.endswith(".BasicLauncher")
    if is_local and not is_trial():
        _fail(message)
    print(f"combo: {message}", file=sys.stderr)  # to the job's own log
    raise CompactHydraException(f"combo: {message}")


def _fail(message: str) -> NoReturn:
    print(f"combo: {message}", file=sys.stderr)
    sys.exit(1)
