"""Where each corpus keeps its splits, its lexicon and its language model.

A :class:`Layout` does what the ``local/`` scripts of a Kaldi recipe do for one corpus. The two
standard corpora are here, and are downloaded when needed. A user's own corpus and the demo have the
layout ``folder.Folder``.
"""

import re
from pathlib import Path
from typing import Protocol

from combo.audio.sources import file_source
from combo.common.errors import Faults, input_error
from combo.common.files import user_cache_folder
from combo.common.text import read_lines
from combo.config.corpus import CorpusConfig
from combo.corpus.audio_folder import SPLITS
from combo.corpus.demo import ensure_demo
from combo.corpus.download import Published, download_file, download_folder
from combo.corpus.folder import WHOLE, Folder
from combo.corpus.utterances import ListedUtterance

AN4_URL = "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.tar.gz"

# GitHub does not promise the same bytes for an archive twice, so this is of that commit's files.
_AN4_DIGEST = "bfee7bf70c411871e756d18a8c7edfd2cc943cefb119de9cee52cf88a21cb80d"
_AN4_TRANSCRIPTION = re.compile(r"(.*)\((\S+)\)")

OPENSLR_URL = "https://www.openslr.org/resources"

_LIBRISPEECH_PARTS = {"train": "train-clean-5", "test": "dev-clean-2"}
# The sizes are those that Kaldi's recipes check. OpenSLR gives MD5 hashes for the speech.
_SIZES_AND_HASHES = {
    "31/train-clean-5.tar.gz": (332_954_390, "5df7d4e78065366204ca6845bb08f490"),
    "31/dev-clean-2.tar.gz": (126_046_265, "6d7ab67ac6a1d2c993d050e16d61080d"),
    "11/librispeech-lexicon.txt": (5_627_646, None),
    "11/3-gram.pruned.3e-7.arpa.gz": (13_654_242, None),
}


class Layout(Protocol):
    """A corpus on disk. Asking for a part that can be downloaded fetches it."""

    held_out: tuple[str, ...]  # those of dev and test that it lacks, and takes from train
    synthetic: bool

    def utterances(self, split: str, faults: Faults) -> list[ListedUtterance]:
        """Return the utterances that a split lists, less those that it adds to ``faults``."""

    def lexicon(self) -> Path | None:
        """Return the path of the lexicon, if there is one."""

    def language_model(self) -> Path | None:
        """Return the path of the ARPA file, if there is one."""


def open_layout(config: CorpusConfig) -> Layout:
    """Return the layout of the corpus that ``config`` names. That may fetch or make it."""
    root = Path(config.root).expanduser() if config.root else user_cache_folder() / config.name
    if config.name == "an4":
        return An4(root, config)
    if config.name == "mini_librispeech":
        return MiniLibriSpeech(root, config)
    return Folder(ensure_demo(root) if config.name == "demo" else root, config)


def has_splits(layout: Layout) -> bool:
    """Return whether the corpus's files name any split. If not, its one split is ``all``."""
    return not isinstance(layout, Folder) or layout.has_splits


def absent_splits(layout: Layout) -> list[str]:
    """Return those of train, dev and test that the files lack, and that cannot be held out."""
    if not isinstance(layout, Folder) or not layout.has_splits:
        return []
    return [name for name in SPLITS if name not in {*layout.named_splits, *layout.held_out}]


def report_unread(layout: Layout) -> None:
    """Once its splits are read, list the files of a user's corpus that none of them used."""
    if isinstance(layout, Folder):
        layout.report_unread()


class An4:
    """Carnegie Mellon University's AN4 corpus, laid out as at github.com/cmusphinx/an4.

    It is the root itself, or else a download in ``root/an4``.
    """

    held_out: tuple[str, ...] = ("dev",)
    synthetic = False

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        if not any(root.glob("etc/an4_*.transcription")):
            published = Published(AN4_URL, contents=_AN4_DIGEST)
            root = download_folder(config.url or AN4_URL, root / "an4", "etc/an4.dic", published)
        self._root, self._encoding = root, config.encoding

    def utterances(self, split: str, faults: Faults) -> list[ListedUtterance]:
        """Return the utterances of ``train`` or ``test``."""
        if split not in ("train", "test"):
            raise input_error(f"split={split}", "AN4 has the splits train, dev and test")
        listing = read_lines(self._root / f"etc/an4_{split}.fileids", self._encoding)
        names = {Path(name).name: name for _, name in listing}
        path = self._root / f"etc/an4_{split}.transcription"
        utterances = []
        for number, line in read_lines(path, self._encoding):
            place = f"{path}:{number}"
            if match := _AN4_TRANSCRIPTION.fullmatch(line):
                utterances.append(self._utterance(match[2], match[1], names, place))
            else:
                faults.add(place, "expected `<words> (<utterance id>)`")
        untranscribed = names.keys() - {utterance.id for utterance in utterances}
        return utterances + [ListedUtterance(key, str(path), None) for key in sorted(untranscribed)]

    def lexicon(self) -> Path:
        """Return the path of the corpus's own lexicon."""
        return self._root / "etc/an4.dic"

    def language_model(self) -> Path:
        """Return the path of the corpus's own model, a flat unigram."""
        return self._root / "etc/an4.lm"

    def _utterance(self, key: str, text: str, names: dict[str, str], place: str) -> ListedUtterance:
        if key not in names:
            return ListedUtterance(key, place, None, text)
        path = self._root / "wav" / f"{names[key]}.wav"
        return ListedUtterance(key, place, file_source(path), text, speaker=path.parent.name)


class MiniLibriSpeech:
    """Mini LibriSpeech (OpenSLR 31), with LibriSpeech's lexicon and pruned trigram (OpenSLR 11).

    Each part is downloaded when it is first needed.
    """

    held_out: tuple[str, ...] = ("dev",)
    synthetic = False

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        self._root, self._encoding = root, config.encoding
        self._url = (config.url or OPENSLR_URL).rstrip("/")

    def utterances(self, split: str, faults: Faults) -> list[ListedUtterance]:
        """Return the utterances of ``train`` or ``test``."""
        if split not in _LIBRISPEECH_PARTS:
            raise input_error(
                f"split={split}", "mini_librispeech has the splits train, dev and test"
            )
        part = _LIBRISPEECH_PARTS[split]
        folder = self._root / part
        if not folder.is_dir():
            name, target = f"31/{part}.tar.gz", self._root / "LibriSpeech" / part
            url = f"{self._url}/{name}"
            folder = download_folder(url, target, "*/*/*.trans.txt", _published(name))
        return Folder(folder, CorpusConfig(encoding=self._encoding)).utterances(WHOLE, faults)

    def lexicon(self) -> Path:
        """Return the path of the official lexicon of 200,000 words."""
        return self._resource("librispeech-lexicon.txt")

    def language_model(self) -> Path:
        """Return the path of the smaller of the two official pruned trigrams."""
        return self._resource("3-gram.pruned.3e-7.arpa.gz")

    def _resource(self, name: str) -> Path:
        return download_file(f"{self._url}/11/{name}", self._root / name, _published(f"11/{name}"))


def _published(name: str) -> Published:
    return Published(f"{OPENSLR_URL}/{name}", *_SIZES_AND_HASHES[name])
