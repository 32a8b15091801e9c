"""Mini LibriSpeech (OpenSLR 31), with LibriSpeech's lexicon and pruned trigram (OpenSLR 11)."""

from pathlib import Path

from combo.corpus.config import CorpusConfig
from combo.corpus.discovery.audio_folder import read_audio_folder
from combo.corpus.download import Published, download_file, download_folder
from combo.corpus.faults import Faults, refusal
from combo.corpus.utterances import Utterance

OPENSLR_URL = "https://www.openslr.org/resources"

_PARTS = {"train": "train-clean-5", "test": "dev-clean-2"}
# The sizes are those that Kaldi's recipes check. OpenSLR gives MD5 hashes for the speech.
_SIZES_AND_HASHES = {
    "31/train-clean-5.tar.gz": (332_954_390, "5df7d4e78065366204ca6845bb08f490"),
    "31/dev-clean-2.tar.gz": (126_046_265, "6d7ab67ac6a1d2c993d050e16d61080d"),
    "11/librispeech-lexicon.txt": (5_627_646, None),
    "11/3-gram.pruned.3e-7.arpa.gz": (13_654_242, None),
}


class MiniLibriSpeech:
    """The layout of ``corpus=mini_librispeech``. Each part is downloaded when first needed."""

    held_out: tuple[str, ...] = ("dev",)
    synthetic = False

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        self._root, self._encoding = root, config.encoding
        self._url = (config.url or OPENSLR_URL).rstrip("/")

    def utterances(self, split: str, faults: Faults) -> list[Utterance]:
        """What ``train`` or ``test`` lists."""
        if split not in _PARTS:
            raise refusal(f"split={split}", "mini_librispeech has the splits train, dev and test")
        part = _PARTS[split]
        folder = self._root / part
        if not folder.is_dir():
            name, target = f"31/{part}.tar.gz", self._root / "LibriSpeech" / part
            url = f"{self._url}/{name}"
            folder = download_folder(url, target, "*/*/*.trans.txt", _published(name))
        return read_audio_folder(folder, self._encoding, faults)

    def lexicon(self) -> Path:
        """The official lexicon of 200,000 words."""
        return self._resource("librispeech-lexicon.txt")

    def language_model(self) -> Path:
        """The smaller of the two official pruned trigrams."""
        return self._resource("3-gram.pruned.3e-7.arpa.gz")

    def _resource(self, name: str) -> Path:
        return download_file(f"{self._url}/11/{name}", self._root / name, _published(f"11/{name}"))


def _published(name: str) -> Published:
    return Published(f"{OPENSLR_URL}/{name}", *_SIZES_AND_HASHES[name])
