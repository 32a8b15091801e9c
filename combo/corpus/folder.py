"""A user's own corpus: one folder of speech, or one for each split, and any lexicon and LM."""

import logging
from pathlib import Path

from combo.corpus.audio_folder import read_audio_folder
from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Faults, abridge, refusal
from combo.corpus.kaldi import read_data_directory
from combo.corpus.manifests import find_manifests, read_manifests
from combo.corpus.utterances import Utterance

log = logging.getLogger(__name__)

WHOLE = "all"  # the split that is all of a root with no folders for splits
SYNTHETIC_MARKER = "SYNTHETIC.txt"  # a file of this name in the root marks synthetic speech


class Folder:
    """The layout of ``corpus=folder``."""

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        if not root.is_dir():
            raise refusal(root, "corpus.root is not a folder")
        self._root, self._config = root, config
        self._folders = sorted(path.name for path in root.iterdir() if path.is_dir())
        self._is_flat = not any(
            name.lower() in ("train", "dev", "test") or _has_listing(root / name)
            for name in self._folders
        )
        self.has_splits = not self._is_flat
        lacks = {
            "dev": "dev" not in self._folders,
            "test": not any(name.lower().startswith("test") for name in self._folders),
        }
        has_train = self._is_flat or "train" in self._folders
        self.held_out = tuple(name for name in lacks if lacks[name] and has_train)
        self.synthetic = (root / SYNTHETIC_MARKER).is_file()
        if self.synthetic:
            log.warning("This is synthetic speech: its error rates say nothing about real speech.")

    def utterances(self, split: str, faults: Faults) -> list[Utterance]:
        """What a split lists, in whichever of the three forms its folder has."""
        folder = self._root if self._is_flat and split in ("train", WHOLE) else self._root / split
        if not folder.is_dir():
            found = abridge(self._folders) or "none"
            raise refusal(folder, f"no such split. The root's folders: {found}")
        if (folder / "wav.scp").exists():
            return read_data_directory(folder, self._config, faults)
        if find_manifests(folder):
            return read_manifests(folder, self._config, faults)
        if (folder / "text").is_file():
            raise refusal(folder, "this Kaldi data directory has no wav.scp")
        return read_audio_folder(folder, self._config.encoding, faults)

    def lexicon(self) -> Path | None:
        """The lexicon file, if there is one."""
        return self._first("lexicon.txt", "lexiconp.txt")

    def language_model(self) -> Path | None:
        """The ARPA file, if there is one."""
        return self._first("lm.arpa", "lm.arpa.gz")

    def _first(self, *names: str) -> Path | None:
        # A broken link counts, so that it is reported and not taken for an absent file.
        paths = (self._root / name for name in names)
        return next((path for path in paths if path.exists() or path.is_symlink()), None)


def _has_listing(folder: Path) -> bool:
    return any(folder.glob("wav.scp")) or bool(find_manifests(folder))
