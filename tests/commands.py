"""The command line in a new process, which starts with its imports already done."""

import atexit
import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
if sys.platform == "linux":  # a command with an environment of its own still starts afresh
    _CONTEXT.set_forkserver_preload(
        [
            "torch._dynamo",
            "torchaudio",
            "k2",
            "lhotse",
            "numba.np.arraymath",
            "hydra",
            "scipy.linalg",
            "combo.cli.train",
            "combo.cli.sweeps",
        ]
    )
_TIMEOUT = 1800


def run_combo(arguments, folder, environment):
    """Run ``combo`` in ``folder``, and return what ``subprocess.run`` would."""
    modules = environment.get("PYTHONPATH", "")
    has_other_combo = modules and Path(modules, "combo").exists()
    if has_other_combo or environment.keys() - {"PYTHONPATH"}:  # which an import may read
        options = {"capture_output": True, "encoding": "utf-8", "timeout": _TIMEOUT}
        command = [sys.executable, "-m", "combo", *arguments]
        return subprocess.run(command, cwd=folder, env=os.environ | environment, **options)
    with tempfile.TemporaryDirectory() as temporary:
        outputs = [Path(temporary) / name for name in ("stdout", "stderr")]
        inputs = (arguments, folder, modules, outputs)
        process = _CONTEXT.Process(target=_main, args=inputs, daemon=True)
        process.start()
        process.join(_TIMEOUT)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(arguments, _TIMEOUT)
        texts = [path.read_text(encoding="utf-8") for path in outputs]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _main(arguments, folder, modules, outputs):
    gc.freeze()  # or a collection would copy all the memory that is shared
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(folder)
    if modules:
        sys.path.insert(0, modules)
    sys.argv = ["combo", *arguments]
    from combo.cli.main import main

    try:
        main()
    finally:
        atexit._run_exitfuncs()
