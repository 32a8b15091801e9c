"""Where each corpus keeps its splits, its lexicon and its language model."""

import os
from pathlib import Path
from typing import Protocol

from combo.corpus.an4 import An4
from combo.corpus.config import CorpusConfig
from combo.corpus.demo import ensure_demo
from combo.corpus.faults import Faults
from combo.corpus.folder import Folder
from combo.corpus.librispeech import MiniLibriSpeech
from combo.corpus.utterances import Utterance


class Layout(Protocol):
    """A corpus on disk. Asking for a part that can be downloaded fetches it."""

    held_out: tuple[str, ...]  # those of dev and test that it lacks, and takes from train
    synthetic: bool

    def utterances(self, split: str, faults: Faults) -> list[Utterance]:
        """What a split lists, less the entries that it adds to ``faults``."""

    def lexicon(self) -> Path | None:
        """The lexicon file, if there is one."""

    def language_model(self) -> Path | None:
        """The ARPA file, if there is one."""


def open_layout(config: CorpusConfig) -> Layout:
    """The layout of the corpus that ``config`` names."""
    root = Path(config.root).expanduser() if config.root else _cache_folder() / config.name
    if config.name == "an4":
        return An4(root, config)
    if config.name == "mini_librispeech":
        return MiniLibriSpeech(root, config)
    return Folder(ensure_demo(root) if config.name == "demo" else root, config)


def has_splits(layout: Layout) -> bool:
    """Whether the corpus's files name any split. If not, the split ``all`` is the whole of it."""
    return not isinstance(layout, Folder) or layout.has_splits


def report_unread(layout: Layout) -> None:
    """Once its splits are read, list the files of a user's corpus that none of them used."""
    if isinstance(layout, Folder):
        layout.report_unread()


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "combo"
