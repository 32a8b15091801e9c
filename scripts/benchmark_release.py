"""This checkout's last commit beside the first release, on one thread: times, error rate and sizes.

    python scripts/benchmark_release.py CORPUS_FOLDER OUT

That release needs kaldingram 0.1.2. Both train side by side from an empty cache, so that they meet
the same load. A run that has finished is not repeated.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import soundfile

CHECKOUT, RELEASE = Path(__file__).resolve().parent.parent, "4da7c60"
_REPEATS = 5
_LIBRARIES = "import gc; gc.disable(); import hydra, lhotse, numba, torchaudio; gc.freeze()"
_SMALL = ["method.mono.utterances=100", "method.mono.iterations=8"]
_SMALL += [f"method.{stage}.iterations=3" for stage in ("triphone", "lda")]
_TANDEM = """method=tandem method.start=lda method.singles=[mfcc] method.by_lda=[]
    method.by_network=[mfcc] method.by_lattices=[] method.network.epochs=1"""


def python(code: Path, *words: str, threads: int = 1) -> subprocess.Popen[bytes]:
    """Start Python on the checkout in the folder ``code``."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": str(code)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, *words]
    return subprocess.Popen(command, cwd=code, env=environment, stdout=subprocess.DEVNULL)


def combo(code: Path, *words: str, threads: int = 1) -> subprocess.Popen[bytes]:
    return python(code, "-m", "combo", *words, threads=threads)


def cpu_seconds(process: subprocess.Popen[bytes]) -> float:
    """Wait for a process, and return the CPU time that it took."""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{process.args} failed.")
    return usage.ru_utime + usage.ru_stime


def exported(commit: str, folder: Path) -> Path:
    """Return ``folder``, after writing the files of a commit there if it is new."""
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", str(folder)], input=archive, check=True)
        (folder / "combo" / "configs").symlink_to("../configs")
    return folder


def train_both(codes: dict[Path, Path], corpus: Path) -> None:
    """Train each run's folder with its code. A small run first compiles the kernels of each."""
    left = {run: code for run, code in codes.items() if not (run / "seconds").exists()}
    small = ["method.systems=[sat]", "method.sat.iterations=3", *_SMALL]
    for name, settings in [("-small", small), ("", ["corpus=folder", f"corpus.root={corpus}"])]:
        started = {
            run: combo(code, "train", f"out={run}{name}", *settings) for run, code in left.items()
        }
        seconds = {run: cpu_seconds(process) for run, process in started.items()}
    for run, total in seconds.items():
        (run / "seconds").write_text(str(total))


def epoch_seconds(run: Path, code: Path, threads: int) -> float:
    """Time an epoch of a tandem network on the demo, while a busy program shares each core."""
    out = Path(f"{run}-tandem{threads}")
    loop = [sys.executable, "-c", "while True: pass"]
    busy = [subprocess.Popen(loop) for _ in os.sched_getaffinity(0)]
    try:
        cpu_seconds(combo(code, "train", f"out={out}", *_TANDEM.split(), *_SMALL, threads=threads))
    finally:
        for process in busy:
            process.kill()
    stages = json.loads((out / "results.json").read_text())["stages"]
    return stages["tandem_mfcc-1-epoch"]["cpu_seconds"]


def transcribing_seconds(codes: dict[Path, Path], clip: Path) -> dict[Path, float]:
    """Return the least time of a few tries. The runs take turns, to meet the same load."""
    tries: dict[Path, list[float]] = {run: [] for run in codes}
    for _ in range(_REPEATS):
        for run, code in codes.items():
            words = ["transcribe", f"checkpoint={run / 'systems' / 'sat'}", f"audio={clip}"]
            tries[run].append(cpu_seconds(combo(code, *words)))
    return {run: min(seconds) for run, seconds in tries.items()}


def measures(run: Path, code: Path, transcribing: float, importing: float) -> dict[str, float]:
    """Return a run's figures under their headings. Times are CPU seconds."""
    results, checkpoint = json.loads((run / "results.json").read_text()), run / "systems" / "sat"
    stages, sat = results["stages"], results["systems"]["sat"]
    training = ["train-mfcc-features", "mono", "first-alignment", "triphone", "lda", "sat"]
    return {
        "Training from audio to `sat`, s": sum(
            stages[name]["cpu_seconds"] for name in training if name in stages
        ),
        "Decoding dev and test with `sat`, s": sum(split["cpu_seconds"] for split in sat.values()),
        "The whole default command, s": float((run / "seconds").read_text()),
        "`transcribe` of five seconds, from the start, s": transcribing,
        "Of that, importing the libraries": importing,
        "A tandem epoch among busy programs, on one thread, s": epoch_seconds(run, code, 1),
        "The same on two threads": epoch_seconds(run, code, 2),
        "The checkpoint of `sat`, MB": sum(file.stat().st_size for file in checkpoint.iterdir())
        / 1e6,
        **{
            f"`{system}`, {split} WER": figures["wer"]
            for system, splits in results["systems"].items()
            for split, figures in splits.items()
        },
    }


def write_clip(corpus: Path, out: Path) -> Path:
    """Write five seconds of the corpus's first recording, and return the file."""
    samples, rate = soundfile.read(min((corpus / "audio").rglob("*.ogg")))
    clip = out / "clip.wav"
    soundfile.write(clip, samples[: 5 * rate], rate)
    return clip


def speed_rows(corpus: Path, out: Path) -> list[list[str]]:
    """Return a row for each figure: its heading, the release's, this commit's, and their ratio."""
    corpus, out = corpus.resolve(), out.resolve()
    codes = {
        out / "release": exported(RELEASE, out / "release-code"),
        out / "now": exported("HEAD", out / "now-code"),
    }
    train_both(codes, corpus)
    transcribing = transcribing_seconds(codes, write_clip(corpus, out))
    importing = min(cpu_seconds(python(out, "-c", _LIBRARIES)) for _ in range(_REPEATS))
    old, new = (measures(run, code, transcribing[run], importing) for run, code in codes.items())

    def text(value: float) -> str:
        return f"{value:.2f}" if value < 100 else f"{value:.0f}"

    return [
        [name, text(old[name]), text(new[name]), f"{old[name] / new[name]:.2f}"] for name in old
    ]


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    for row in speed_rows(Path(sys.argv[1]), Path(sys.argv[2])):
        print(*row, sep="\t")
