"""Finding whether a checkpoint of another run has learnt from this run's dev or test.

Such a member would win every choice on dev and flatter the figures of test. A checkpoint holds no
list of its training speech, but the ``results.json`` of its run names the corpus, which is read
again here and compared by its audio.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from lhotse import MonoCut

from combo.checkpoints.results_schema import RESULTS_FILE, RunEntry, model_entry
from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import ComboError, abridge, require
from combo.common.files import user_cache_folder
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import Corpus, load_split
from combo.corpus.overlap import SentenceKeys, find_copies
from combo.experiment.results import read_results, references, transcripts_hash

log = logging.getLogger(__name__)

_CHANCE_COPIES = 0.01  # A jingle may recur in this share of a split, beyond the corpus's own.
_SAME_HOURS = 1.02  # A corpus that has shrunk by a larger ratio is no longer the one of its run.


class _Training(NamedTuple):
    """What a run's results tell of how one of its systems was made."""

    run: Path
    settings: Mapping[str, Any]
    dev_text: str | None
    hours: float


def require_unseen(name: str, checkpoint: Path, corpus: Corpus, config: CorpusConfig) -> None:
    """Check a checkpoint, and any that it was made from, against the corpus's dev and test.

    Where a run does not tell, the log says so.

    Args:
        name: What the user called the checkpoint.

    Raises:
        ComboError: It was trained on either split, or tuned on test.
    """
    trainings = list(_trainings(checkpoint, set()))
    if not trainings:
        log.info("%s is in no run, so it is not known what it was trained on.", name)
    dev_text, test_text = (transcripts_hash(references(cuts)) for cuts in (corpus.dev, corpus.test))
    advice = "Leave it out, or give the corpus the dev and test of that run."
    for training in trainings:
        require(
            training.dev_text != test_text or dev_text == test_text,
            f"{name} was tuned on this corpus's test, in {training.run}. {advice}",
        )
        try:
            theirs = _corpus_of(training, config)
            with _quietly():
                train = list(load_split(theirs, "train", (), spelling=corpus.spelling))
        except ComboError as error:
            log.warning("It is not known whether %s has learnt from dev or test: %s", name, error)
            continue
        if training.hours > _SAME_HOURS * sum(cut.duration for cut in train) / 3600:
            log.warning(
                "%s was trained on more speech than %s has there now. See that none of it has "
                "moved to dev or test.",
                name,
                theirs.root,
            )
        if training.dev_text == dev_text and _root(theirs) == _root(config):
            continue  # The two runs have the same splits.
        for split in ("dev", "test"):
            copies = _unusual_copies(corpus, split, train)
            require(
                not copies,
                f"{name} was trained on {len(copies)} of the {len(getattr(corpus, split))} "
                f"utterances of {split}, in {training.run}: {abridge(copies)}. {advice}",
            )


def _trainings(checkpoint: Path, seen: set[Path]) -> Iterator[_Training]:
    """Yield the training of a checkpoint, and then those of the checkpoints that it began with."""
    folder = checkpoint.resolve()
    run = folder.parent.parent
    if folder in seen or folder.parent.name != "systems" or not (run / RESULTS_FILE).is_file():
        return
    seen.add(folder)
    results = read_results(run)
    model = model_entry(results, folder.name)
    entry = results.get("runs", {}).get(model.get("run", ""))
    if entry is None:
        return
    settings, facts = _settings_of(entry, run), results.get("corpora", {}).get(model["run"], {})
    yield _Training(run, settings, model.get("dev_text"), facts.get("training_hours", 0.0))
    method = settings.get("method", {})
    sources = [settings.get("init"), settings.get("teacher"), *method.get("members", [])]
    for source in (*sources, *method.get("others", {}).values()):
        if source and (path := _located(source, run)) is not None:
            try:
                parent = find_checkpoint(path)
            except ComboError:
                continue  # It is a file or a pretrained model, which has no run.
            yield from _trainings(parent, seen)


def _settings_of(entry: RunEntry, run: Path) -> Mapping[str, Any]:
    """Return a run's settings with absolute paths, unless its config or its corpus has moved."""
    try:
        resolved = yaml.safe_load((run / "configs" / f"{entry['name']}.yaml").read_bytes())
        return resolved if Path(resolved["corpus"]["root"]).is_dir() else entry["config"]
    except (OSError, LookupError, TypeError, yaml.YAMLError):
        return entry["config"]


def _corpus_of(training: _Training, own: CorpusConfig) -> CorpusConfig:
    """Return the settings of a run's corpus, which must be on this machine.

    Another's results must not name a server or run commands, so the URL is dropped, and pipes are
    allowed only if this run allows them.
    """
    known = {field.name for field in fields(CorpusConfig)}
    stored = {key: value for key, value in training.settings["corpus"].items() if key in known}
    config = replace(CorpusConfig(**stored), allow_pipes=own.allow_pipes, url=None)
    root = _located(config.root or str(_root(config)), training.run)
    is_there = root is not None and root.is_dir() and any(root.iterdir())
    require(is_there, f"its corpus, {config.root or config.name}, is not on this machine.")
    return replace(config, root=str(root))


def _located(written: str, run: Path) -> Path | None:
    """Find a path of a run's settings, which may be relative to a folder that is not recorded."""
    places = (folder / Path(written).expanduser() for folder in (*run.parents, Path.cwd()))
    return next(filter(Path.exists, places), None)


def _root(config: CorpusConfig) -> Path:
    return Path(config.root or user_cache_folder() / config.name).expanduser().resolve()


def _unusual_copies(corpus: Corpus, split: str, train: list[MonoCut]) -> list[str]:
    """Return the utterances of a split whose audio is in ``train``.

    There are none if they are about as few as the corpus's own training speech has.
    """
    cuts = list(getattr(corpus, split))
    copies = list(find_copies(cuts, train, SentenceKeys(corpus.spelling))) if train else []
    usual = corpus.overlaps[split].audio if split in corpus.overlaps else 0
    return copies if len(copies) > usual + _CHANCE_COPIES * len(cuts) else []


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep the remarks on another run's corpus out of the log, where they would seem this one's."""
    logger = logging.getLogger("combo")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
