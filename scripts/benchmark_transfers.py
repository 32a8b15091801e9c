"""What a GPU would leave to the host: its time, and the bytes that cross to it.

    python ../shared/tools/on_simulated_cuda.py scripts/benchmark_transfers.py \
        CHECKPOINT CORPUS_FOLDER MINUTES GIGABYTES [STAGE ...]

Each stage runs on the CPU, and then on a simulated CUDA device that counts transfers and the time
of its own operations. The rest of the process's time is the host's. It says nothing of a GPU's
speed. Decoding uses the first MINUTES of test, and the other stages those of train. The device has
GIGABYTES of memory, of which its driver takes 0.5.

Set OMP_NUM_THREADS=1 MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=16000000000.
Without the last three, the host is charged for giving the simulated memory back to the system.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import combo
from combo.common.ragged import pack
from combo.common.text import format_columns
from combo.config.corpus import CorpusConfig
from combo.config.decoding import DecodeConfig
from combo.corpus.loading import load_split
from combo.features.dataset import BATCH_FRAMES, Dataset, FrameCache
from combo.features.extraction import temporary_dataset
from combo.gpu_check.stages import state_mismatch
from combo.scoring.errors import score
from combo.system.aligner import BEST_PATH, Aligner
from combo.system.alignment import Alignment
from combo.system.decoder import Decoder
from combo.training.trainer import Fit

Work = Callable[[], Any]


def training_pass(system: combo.System, data: Dataset) -> Work:
    """Return the work of aligning and accumulating, with the graphs of an earlier pass."""
    aligner = Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH)
    data = replace(data, frame_cache=FrameCache(Path(tempfile.gettempdir())))
    aligner.align(data)

    def work() -> list[Alignment]:
        alignments = aligner.align(data)
        Fit(system.model, data, alignments).statistics()
        return alignments

    return work


def adaptation(system: combo.System, data: Dataset) -> Work:
    """Return the work of two rounds of alignment and fMLLR."""
    aligner = Aligner(system.model, system.vocabulary, system.engine(), BEST_PATH)

    def work() -> np.ndarray:
        transforms = aligner.adapted(data.adapted({}), DecodeConfig()).transforms["fmllr"]
        return np.stack([transform.numpy() for transform in transforms.values()])

    return work


def decoding(system: combo.System, data: Dataset) -> Work:
    """Return the work of both first passes with their fMLLR, and of the last pass to lattices."""
    decoder = Decoder(system.model, system.vocabulary, system.graph, system.config, system.engine())

    def work() -> dict[str, list[str]]:
        lattices = decoder.lattices(decoder.adapted(data))
        paths = {
            name: lattice.labels[lattice.best_path(system.weights)]
            for name, lattice in lattices.items()
        }
        return {name: [str(word) for word in path if word > 0] for name, path in paths.items()}

    return work


def lattice_free_mmi(batch_frames: int, system: combo.System, data: Dataset) -> Work:
    """Return the work of the loss and its gradient, once the batches' references are made."""
    data, loss = replace(data, batch_frames=batch_frames), combo.MMILoss(system, lattice_free=True)
    batches = [data[index] for index in range(len(data))]
    for batch in batches:
        loss._supervision(batch)

    def work() -> np.ndarray:
        system.zero_grad()
        for batch in batches:
            loss(batch).backward()
        return system.model.gaussians.means.grad

    return work


def _distance(ours: Any, theirs: Any) -> float:
    ours, theirs = (value.cpu() if torch.is_tensor(value) else value for value in (ours, theirs))
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


class Stage(NamedTuple):
    """How to set up some work, on which split, and how far a device's result is from the CPU's."""

    make: Callable[[combo.System, Dataset], Work]
    split: str
    difference: Callable[[Any, Any], float]


STAGES = {
    "pass": Stage(training_pass, "train", state_mismatch),
    "adaptation": Stage(adaptation, "train", _distance),
    "lf_mmi": Stage(partial(lattice_free_mmi, 3000), "train", _distance),
    "lf_mmi_large": Stage(partial(lattice_free_mmi, BATCH_FRAMES), "train", _distance),
    "decoding": Stage(decoding, "test", lambda ours, theirs: score(theirs, ours).wer / 100),
}


def dataset(system: combo.System, root: str, split: str, minutes: float) -> Dataset:
    cuts = load_split(CorpusConfig("folder", root), split, system.vocabulary.whole_words)
    cuts = pack(cuts, lambda cut: cut.duration, 60 * minutes)[0]
    if split == "train":
        return replace(system.batches(cuts).data, batch_frames=BATCH_FRAMES)
    return temporary_dataset(cuts, system.model.front_end)


def main(checkpoint: str, root: str, minutes: str, gigabytes: str, *names: str) -> None:
    counts = sys.modules["simulated_cuda"].stats
    total = int(float(gigabytes) * 2**30)
    torch.cuda.mem_get_info = lambda _: (total - 2**29 - counts.live, total)
    systems = [combo.load(checkpoint, device) for device in ("cpu", "cuda")]
    stages = {name: STAGES[name] for name in names or STAGES}
    read = cache(lambda split: dataset(systems[0], root, split, float(minutes)))
    rows = [["stage", "CPU s", "host s", "share", "to host MB", "peak MB", "launches", "differs"]]
    for name, stage in stages.items():
        seconds, results = [], []
        for system in systems:
            data = replace(read(stage.split), device=system.model.device)
            stage.make(system, data.shortest(1))()  # This loads the kernels.
            work = stage.make(system, data)
            counts.reset()
            start = time.process_time()
            results.append(work())
            seconds.append(time.process_time() - start - counts.n["simulated_seconds"])
        figures = [f"{value:.2f}" for value in (*seconds, seconds[1] / seconds[0])]
        figures += [f"{size / 1e6:,.1f}" for size in (counts.n["d2h_bytes"], counts.peak)]
        difference = stage.difference(results[1], results[0])
        rows.append([name, *figures, f"{counts.n['kernels']:,}", f"{difference:.2%}"])
        print(*rows[-1], file=sys.stderr)
    print(format_columns(rows, texts=1))


if __name__ == "__main__":
    if len(sys.argv) < 5 or "simulated_cuda" not in sys.modules or set(sys.argv[5:]) - set(STAGES):
        sys.exit(f"{__doc__}\nThe stages are {', '.join(STAGES)}.")
    main(*sys.argv[1:])
