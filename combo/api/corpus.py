"""``combo.load_corpus``: the splits of a corpus as lhotse cuts, for work from Python.

The files are read by the code that a training run reads them with, so the splits are the same.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from lhotse import CutSet

from combo.audio.samples import with_speed_perturbation
from combo.common.errors import ComboError, Faults, abridge, require
from combo.common.progress import console
from combo.config.corpus import CorpusConfig, corpus_config, warn_unused
from combo.corpus.folder import WHOLE
from combo.corpus.layouts import Layout, absent_splits, has_splits, open_layout
from combo.corpus.loading import load_split, read_contents
from combo.corpus.splits import SPLITS

_READ_WHOLE = f'To evaluate on all of it, use corpus.split("{WHOLE}").'


class CorpusSplits:
    """The splits of a corpus, as :func:`load_corpus` returns them.

    Each cut has one supervision, with its speaker and its words. Asking for a split that the
    corpus cannot have raises a ``ComboError`` that says why.

    Attributes:
        config: The ``corpus.*`` settings that it was read with.
        warnings: What the command line would have warned of, such as skipped utterances.
    """

    def __init__(self, config: CorpusConfig) -> None:
        self.config = config
        self.warnings: list[str] = []
        self._splits: dict[str, CutSet] = {}
        self._why_absent: dict[str, str] = {}
        with _collecting_warnings(self.warnings):
            layout = open_layout(config)
            if "train" in absent_splits(layout):
                self._read_for_evaluation(layout)
            else:
                self._read_for_training(layout)

    @property
    def train(self) -> CutSet:
        """Return the training cuts, without what is held out, and with any copies at ``speeds``."""
        return self.split("train")

    @property
    def dev(self) -> CutSet:
        """Return the cuts on which settings are tuned."""
        return self.split("dev")

    @property
    def test(self) -> CutSet:
        """Return the cuts on which systems are scored."""
        return self.split("test")

    def split(self, name: str) -> CutSet:
        """Return a split by its name, which may be any that ``combo eval split=NAME`` takes.

        Args:
            name: ``train``, ``dev``, ``test`` or another folder of the corpus. For a root that has
                no splits, ``all`` is the whole of it.

        Raises:
            ComboError: The corpus has no such split, or its files have faults.
        """
        require(isinstance(name, str), f"name must be the name of a split, not {name!r}.")
        if name in self._why_absent:
            raise ComboError(self._why_absent[name])
        if name not in self._splits:
            with _collecting_warnings(self.warnings):
                self._splits[name] = load_split(self.config, name, vocabulary=())
        return self._splits[name]

    def __repr__(self) -> str:
        parts = [
            f"{name}: {len(cuts):,} utterances, {sum(cut.duration for cut in cuts) / 60:,.1f} min"
            for name, cuts in self._splits.items()
        ]
        if self.warnings:
            parts.append(f"see .warnings, which has {len(self.warnings)}")
        return f"<Corpus {'; '.join([self.config.root or self.config.name, *parts])}>"

    def _read_for_evaluation(self, layout: Layout) -> None:
        """Read the dev and test of a corpus that has no train, or else leave them to ``split``."""
        absent = absent_splits(layout)
        for name in SPLITS:
            if name in absent:
                self._why_absent[name] = (
                    f"{self.config.root} has no {name} split. corpus.split(NAME) reads any folder."
                )
            else:
                self._splits[name] = load_split(self.config, name, vocabulary=())

    def _read_for_training(self, layout: Layout) -> None:
        """Read the splits as a run does, but for those that only a run can make."""
        warn_unused(self.config, ["sample_rate", "lm_order"], "only the cuts are read")
        warn_unused(self.config, ["untranscribed"], "only a training run can label it")
        with Faults() as faults:
            contents = read_contents(layout, self.config, faults, may_be_undivided=True)
        self._splits = dict(contents.splits)
        if contents.too_long:
            reason = (
                f"These recordings are too long to hold out whole: {abridge(contents.too_long)}. "
                "A training run cuts them into segments first, so load RUN/segments for its splits."
            )
        elif len(self._splits) < len(SPLITS):
            reason = f"There are too few utterances to hold out {' and '.join(layout.held_out)}."
        else:
            self._splits["train"] = with_speed_perturbation(self.train, self.config.speeds or [])
            return
        for name in ("train", *layout.held_out):
            self._splits.pop(name, None)
            self._why_absent[name] = reason if has_splits(layout) else f"{reason} {_READ_WHOLE}"


def load_corpus(root: str | PathLike[str] | None = None, **keys: Any) -> CorpusSplits:
    """Read a corpus, with the splits that ``combo train`` gives it.

    Nothing is printed. Warnings go to the logger ``combo``, and to the result's ``warnings``.

    Args:
        root: The corpus's folder. A built-in corpus needs none.
        **keys: Any of the settings ``corpus.*``, such as ``lexicon`` or ``dev_fraction``. ``name``
            chooses a built-in corpus: ``demo``, ``an4`` or ``mini_librispeech``.

    Returns:
        The corpus, whose ``train``, ``dev`` and ``test`` are lhotse ``CutSet`` objects.

    Raises:
        ComboError: A setting is unknown or not allowed, or the corpus's files have faults.

    Example::

        corpus = combo.load_corpus("my_corpus", lexicon="lexicon.txt")
        print(combo.evaluate("exp/mine", corpus.test))
    """
    require(
        root is not None or keys,
        'Give the folder of a corpus, or name a built-in one, as in load_corpus(name="demo").',
    )
    return CorpusSplits(corpus_config({"name": "folder", "root": root, **keys}))


class _WarningCollector(logging.Handler):
    """A handler that adds each new warning to a list."""

    def __init__(self, warnings: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._warnings = warnings

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self._warnings:
            self._warnings.append(text)


@contextmanager
def _collecting_warnings(warnings: list[str]) -> Iterator[None]:
    """Add the block's warnings to a list. Unless logging is configured, nothing is shown."""
    logger, collector = logging.getLogger("combo"), _WarningCollector(warnings)
    was_quiet = console.quiet
    console.quiet = was_quiet or not logger.hasHandlers()  # This hides the progress bars.
    logger.addHandler(collector)
    try:
        yield
    finally:
        logger.removeHandler(collector)
        console.quiet = was_quiet
