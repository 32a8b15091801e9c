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
# Each task has the module of each contender, whose function of the task's name is called.
TASKS = {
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
        """Return the array ``name``, cut into utterances at the row splits named ``splits``."""
        return np.split(getattr(self, name), getattr(self, splits)[1:-1])


def timed(work: Callable[[], Any]) -> tuple[Run, Any]:
    """Return the best wall time of as many calls as fit in two seconds, and the last result."""
    times: list[float] = []
    while sum(times) < _REPEAT_SECONDS:
        start = time.perf_counter()
        result = work()
        if "torch" in sys.modules and sys.modules["torch"].cuda.is_initialized():
            sys.modules["torch"].cuda.synchronize()
        times.append(time.perf_counter() - start)
    return {"seconds": min(times)}, result


def assess_states(inputs: Inputs, run: Run, states: Sequence[Sequence[int]]) -> Run:
    """Add to a run the share of frames that are in the state of the common alignment."""
    frame_states = np.full(len(inputs.frames), -1)
    for first, path in zip(inputs.frame_splits, states, strict=False):
        frame_states[first : first + len(path)] = path
    agreement = np.mean(frame_states[inputs.aligned_frames] == inputs.aligned_states)
    return run | {"note": f"{agreement:.1%} of frames alike"}


def assess_words(inputs: Inputs, run: Run, recognised: Sequence[Sequence[int]], beam: float) -> Run:
    """Add to a run the word error rate of the labels that it recognised."""
    from combo.scoring.errors import score  # Only the contenders that decode pay for this import.

    references = {str(index): words for index, words in enumerate(inputs.transcripts)}
    hypotheses = {
        str(index): [inputs.words[label] for label in labels if label]
        for index, labels in enumerate(recognised)
    }
    wer = score(references, hypotheses).wer
    return run | {"error": wer, "note": f"beam {beam:g}, WER {wer:.2f}"}


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(folder: str, task: str, name: str) -> None:
    if "k2" in name:
        package = "k2"
    elif "kaldi" in name:
        package = name.replace("-", "_")
    else:
        package = "torch"
    if importlib.util.find_spec(package) is None:
        print("null")
        return
    inputs = Inputs(Path(folder), "k2" if package == "k2" else "native")
    runs = getattr(importlib.import_module(f"benchmarks.{TASKS[task][name]}"), task)(inputs)
    print(json.dumps({"runs": runs, "peak": peak_megabytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
