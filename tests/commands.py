"""The command line in a new process, which starts with the large libraries already imported."""

import atexit
import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
if sys.platform == "linux":  # none of combo, whose own imports are under test
    _CONTEXT.set_forkserver_preload(
        [
            "torch._dynamo",
            "torchaudio",
            "k2",
            "lhotse",
            "numba.np.arraymath",
            "hydra",
            "scipy.linalg",
        ]
    )
_TIMEOUT = 1800


def run_combo(arguments, folder, environment):
    if environment:  # which a library may read as it is imported
        options = {"capture_output": True, "encoding": "utf-8", "timeout": _TIMEOUT}
        command = [sys.executable, "-m", "combo", *arguments]
        return subprocess.run(command, cwd=folder, env=os.environ | environment, **options)
    with tempfile.TemporaryDirectory() as temporary:
        outputs = [Path(temporary) / name for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_main, args=(arguments, folder, outputs), daemon=True)
        process.start()
        process.join(_TIMEOUT)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(arguments, _TIMEOUT)
        texts = [path.read_text(encoding="utf-8") for path in outputs]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _main(arguments, folder, outputs):
    gc.freeze()  # or a collection would copy all the memory that is shared
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(folder)
    sys.argv = ["combo", *arguments]
    from combo.cli.main import main

    try:
        main()
    finally:
        atexit._run_exitfuncs()
