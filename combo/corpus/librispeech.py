"""Mini LibriSpeech (OpenSLR 31), with LibriSpeech's lexicon and pruned trigram (OpenSLR 11)."""

from pathlib import Path

from combo.corpus.audio_folder import read_audio_folder
from combo.corpus.config import CorpusConfig
from combo.corpus.download import download_file, download_folder
from combo.corpus.faults import Faults, refusal
from combo.corpus.utterances import Utterance

URL = "https://www.openslr.org/resources"

_PARTS = {"train": "train-clean-5", "test": "dev-clean-2"}


class MiniLibriSpeech:
    """The layout of ``corpus=mini_librispeech``. Each part is downloaded when first needed."""

    held_out: tuple[str, ...] = ("dev",)
    synthetic = False

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        self._root, self._encoding = root, config.encoding
        self._url = (config.url or URL).rstrip("/")

    def utterances(self, split: str, faults: Faults) -> list[Utterance]:
        """What ``train`` or ``test`` lists."""
        if split not in _PARTS:
            raise refusal(f"split={split}", "mini_librispeech has the splits train, dev and test")
        part = _PARTS[split]
        folder = self._root / part
        if not folder.is_dir():
            url, target = f"{self._url}/31/{part}.tar.gz", self._root / "LibriSpeech" / part
            folder = download_folder(url, target, holding="*/*/*.trans.txt")
        return read_audio_folder(folder, self._encoding, faults)

    def lexicon(self) -> Path:
        """The official lexicon of 200,000 words."""
        return self._resource("librispeech-lexicon.txt")

    def language_model(self) -> Path:
        """The smaller of the two official pruned trigrams."""
        return self._resource("3-gram.pruned.3e-7.arpa.gz")

    def _resource(self, name: str) -> Path:
        return download_file(f"{self._url}/11/{name}", self._root / name)
