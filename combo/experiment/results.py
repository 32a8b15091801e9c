"""``results.json``, and the hypothesis files that its figures come from."""

import json
import platform
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from filelock import FileLock

import combo
from combo.audio.samples import speaker_of
from combo.common import distributed
from combo.common.errors import ComboError, require
from combo.common.files import remove_leftovers, write_text
from combo.common.outputs import Outputs
from combo.common.parallel import num_workers
from combo.common.progress import Cost
from combo.common.storage import fingerprint
from combo.language.spelling import Spelling
from combo.outputs.nist import format_scored_ctm, format_stm
from combo.scoring.errors import ErrorCounts, utterance_character_errors, utterance_errors
from combo.scoring.hypotheses import Hypothesis, format_ctm, format_text
from combo.scoring.significance import Groups, choose_groups, wer_interval

if TYPE_CHECKING:
    from lhotse import CutSet

# --- What it takes to repeat a run: its settings, and the code that ran it.

_PACKAGES = ("torch", "torchaudio", "k2", "lhotse", "numpy", "numba", "hydra-core", "soundfile")


def describe_run(config: Any) -> dict[str, Any]:
    """``config`` is the dataclass of a verb's settings."""
    versions = {"combo": combo.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        if (package := _installed(name)) is not None:
            versions[name] = package.version
    return {
        "config": asdict(config),
        "seed": getattr(config, "seed", None),
        "processes": distributed.size,
        "threads": num_workers(),
        "platform": platform.platform(),
        "versions": versions,
        "commit": _checked_out_commit() or _installed_commit(),
    }


def _installed(name: str) -> metadata.Distribution | None:
    try:
        return metadata.distribution(name)
    except metadata.PackageNotFoundError:
        return None


def _checked_out_commit() -> str | None:
    """With ``-dirty`` after it if files have changed since."""
    root = Path(combo.__file__).parents[1]
    if not (root / ".git").exists():  # a repository further up would be someone else's
        return None
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip() or None


def _installed_commit() -> str | None:
    """That of ``pip install git+...``."""
    package = _installed("combo-asr")
    origin = json.loads((package and package.read_text("direct_url.json")) or "{}")
    return origin.get("vcs_info", {}).get("commit_id")


# --- ``results.json``, and the hypothesis files that its figures come from.

FORMAT_VERSION = 1
REPORT = "report.html"
HYPOTHESIS_SUFFIXES = (".hyp", ".ctm", ".recordings.ctm", ".stm")
# What train and eval left in a folder before it had a ledger.
_WRITTEN_BY_OLDER_RUNS = (
    *(REPORT, "worst-fits.txt", "analysis/*.json", "tensorboard/*/events.out.*"),
    *("segments/unaligned.txt", "segments/train/**/*", "*-lattices/*"),
    *("systems/*/system.json", "systems/*/system-*"),
    *(
        f"{stem}{suffix}"
        for stem in ("*", "systems/*/dev", "systems/*/test")
        for suffix in HYPOTHESIS_SUFFIXES
    ),
)


def references(cuts: "CutSet") -> dict[str, list[str]]:
    return {cut.id: cut.supervisions[0].text.split() for cut in cuts}


class SplitErrors(NamedTuple):
    """Of each utterance, by id."""

    words: dict[str, ErrorCounts]
    characters: dict[str, ErrorCounts]
    groups: Groups  # which the intervals resample


def hypothesis_errors(
    cuts: "CutSet", hypotheses: Mapping[str, Hypothesis], spelling: Spelling
) -> SplitErrors:
    words = {name: hypothesis.text.split() for name, hypothesis in hypotheses.items()}
    scored = (references(cuts), words, spelling)
    counts = utterance_errors(*scored)
    speakers = {cut.id: speaker_of(cut) for cut in cuts}
    groups = choose_groups(counts, speakers, {cut.id: cut.recording_id for cut in cuts})
    return SplitErrors(counts, utterance_character_errors(*scored), groups)


def write_hypotheses(
    folder: Path,
    split: str,
    cuts: "CutSet",
    hypotheses: Mapping[str, Hypothesis],
    spelling: Spelling,
) -> None:
    ordered = {cut.id: hypotheses[cut.id] for cut in cuts}
    write_text(folder / f"{split}.hyp", format_text(ordered))
    write_text(folder / f"{split}.ctm", format_ctm(ordered))
    write_text(folder / f"{split}.recordings.ctm", format_scored_ctm(cuts, ordered, spelling))
    write_text(folder / f"{split}.stm", format_stm(cuts, spelling))


def split_figures(cuts: "CutSet", errors: SplitErrors, cost: Cost) -> dict[str, Any]:
    """A split's entry in the results."""
    characters = sum(errors.characters.values(), ErrorCounts())
    return {
        **sum(errors.words.values(), ErrorCounts()).as_dict(),
        "interval": wer_interval(errors.words, groups=errors.groups).rounded(),
        "resampled": errors.groups.unit,
        "cer": characters.wer,
        "character_errors": characters.errors,
        "characters": characters.words,
        "audio_seconds": round(sum(cut.duration for cut in cuts), 2),
        **asdict(cost),
    }


def read_results(out: Path) -> dict[str, Any]:
    """What earlier runs left in ``out``."""
    path = out / "results.json"
    if not path.exists():
        return {"format": FORMAT_VERSION, "systems": {}}
    try:
        results = json.loads(path.read_text(encoding="utf-8"))
        is_known = results["format"] <= FORMAT_VERSION and isinstance(results["systems"], dict)
    except (ValueError, KeyError, TypeError) as error:
        raise ComboError(f"{path} is damaged or not combo's. Move it, or change out.") from error
    require(is_known, f"{path} has format {results['format']}, which needs a newer combo.")
    return results


def run_outputs(
    out: str | Path, command: str, inputs: Iterable[str | Path | None], overwrite: bool
) -> Outputs:
    """Return the outputs of a command that adds to the results in ``out``.

    It raises, before any work, if those cannot be added to.
    """
    outputs = Outputs(out, command, inputs, overwrite)
    has_results = bool(read_results(outputs.folder)["systems"])
    if distributed.is_leader():
        outputs.adopt(_WRITTEN_BY_OLDER_RUNS if has_results else ())
    return outputs


def report_outputs(out: str | Path, overwrite: bool) -> Outputs:
    """Return the outputs for the report, which is one page whichever verb writes it."""
    outputs = run_outputs(out, "report", (), overwrite)
    outputs.reserve(REPORT)
    return outputs


@contextmanager
def editing(out: Path) -> Iterator[dict[str, Any]]:
    """Yield what ``results.json`` holds, and then write it back. Other runs wait meanwhile."""
    with FileLock(out / ".results.lock"):
        results = read_results(out)
        remove_leftovers(out, "results.json")
        yield results
        write_text(out / "results.json", json.dumps(results, ensure_ascii=False, indent=2) + "\n")


def record(out: Path, **sections: Mapping[str, Mapping[str, Any]]) -> None:
    """Add to ``results.json``. Each section maps names to figures, which join those it has."""
    if not distributed.is_leader():
        return
    with editing(out) as results:
        for section, entries in sections.items():
            for name, figures in entries.items():
                results.setdefault(section, {}).setdefault(name, {}).update(figures)


def record_run(out: Path, config: Any) -> str:
    """Add a run's settings and versions, and return its name: the same for the same run."""
    description = describe_run(config)
    name = fingerprint(description)[:8]
    if distributed.is_leader():
        with editing(out) as results:
            runs = results.setdefault("runs", {})
            runs.pop(name, None)  # so that the latest run is the last
            runs[name] = description
    return name
