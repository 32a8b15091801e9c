"""One contender at one task. It prints its runs and its peak memory as JSON, or null if missing."""

import importlib
import importlib.util
import json
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_SEARCHERS = {"combo": "ours", "kaldi-decoder": "kaldi", "k2": "ours"}
_ENGINES = {"combo": "ours", "combo on k2": "ours"}
_GAUSSIANS = {"combo": "ours", "kaldi-hmm-gmm": "kaldi", "matrix product": "products"}
TASKS = {  # the module of each contender, whose function of the task's name is called
    "features": {"combo": "ours", "kaldi-native-fbank": "kaldi"},
    "scoring": _GAUSSIANS,
    "statistics": _GAUSSIANS,
    "alignment": _SEARCHERS,
    "decoding": _SEARCHERS,
    "mmi": _ENGINES,
    "mpe": _ENGINES,
    "lf_mmi": _ENGINES,
}
MAX_ACTIVE, ALIGNMENT_BEAM, ALIGNMENT_SCALE = 7000, 20.0, 0.1
_REPEAT_SECONDS = 2.0

Run = dict[str, Any]


class Inputs:
    """The arrays and facts of ``inputs.py``, by name."""

    def __init__(self, folder: Path, engine: str) -> None:
        self.folder, self.engine = folder, engine
        vars(self).update(json.loads((folder / "facts.json").read_text()))

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, np.load(self.folder / f"{name}.npy"))

    def parts(self, name: str, splits: str) -> list[np.ndarray]:
        return np.split(getattr(self, name), getattr(self, splits)[1:-1])


def timed(work: Callable[[], Any]) -> tuple[Run, Any]:
    """The best wall time of as many calls as fit in two seconds, and what the last one gave."""
    times: list[float] = []
    while sum(times) < _REPEAT_SECONDS:
        start = time.perf_counter()
        result = work()
        if "torch" in sys.modules and sys.modules["torch"].cuda.is_initialized():
            sys.modules["torch"].cuda.synchronize()
        times.append(time.perf_counter() - start)
    return {"seconds": min(times)}, result


def assess_states(inputs: Inputs, run: Run, states: Sequence[Sequence[int]]) -> Run:
    """With the share of frames that are in the state of the common alignment."""
    found = np.full(len(inputs.frames), -1)
    for first, own in zip(inputs.frame_splits, states, strict=False):
        found[first : first + len(own)] = own
    agreement = np.mean(found[inputs.aligned_frames] == inputs.aligned_states)
    return run | {"note": f"{agreement:.1%} of frames alike"}


def assess_words(inputs: Inputs, run: Run, recognised: Sequence[Sequence[int]], beam: float) -> Run:
    from combo.scoring.errors import score

    words = {
        str(i): [inputs.words[label] for label in own if label] for i, own in enumerate(recognised)
    }
    wer = score({str(i): own for i, own in enumerate(inputs.transcripts)}, words).wer
    return run | {"error": wer, "note": f"beam {beam:g}, WER {wer:.2f}"}


def peak_megabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # getrusage would count the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(folder: str, task: str, name: str) -> None:
    package = "k2" if "k2" in name else name.replace("-", "_") if "kaldi" in name else "torch"
    if importlib.util.find_spec(package) is None:
        print("null")
        return
    inputs = Inputs(Path(folder), "k2" if package == "k2" else "native")
    runs = getattr(importlib.import_module(f"benchmarks.{TASKS[task][name]}"), task)(inputs)
    print(json.dumps({"runs": runs, "peak": peak_megabytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
