"""Carnegie Mellon University's AN4 corpus, laid out as at github.com/cmusphinx/an4."""

import re
from pathlib import Path

from combo.corpus.config import CorpusConfig
from combo.corpus.download import Published, download_folder
from combo.corpus.faults import Faults, refusal
from combo.corpus.sound.sources import file_source
from combo.corpus.text import read_lines
from combo.corpus.utterances import Utterance

AN4_URL = "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.tar.gz"

# GitHub does not promise the same bytes for an archive twice, so this is of that commit's files.
_CONTENTS = "bfee7bf70c411871e756d18a8c7edfd2cc943cefb119de9cee52cf88a21cb80d"
_TRANSCRIPTION = re.compile(r"(.*)\((\S+)\)")


class An4:
    """The layout of ``corpus=an4``: the root itself, or a download in ``root/an4``."""

    held_out: tuple[str, ...] = ("dev",)
    synthetic = False

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        if not any(root.glob("etc/an4_*.transcription")):
            published = Published(AN4_URL, contents=_CONTENTS)
            root = download_folder(config.url or AN4_URL, root / "an4", "etc/an4.dic", published)
        self._root, self._encoding = root, config.encoding

    def utterances(self, split: str, faults: Faults) -> list[Utterance]:
        """What ``train`` or ``test`` lists."""
        if split not in ("train", "test"):
            raise refusal(f"split={split}", "AN4 has the splits train, dev and test")
        listing = read_lines(self._root / f"etc/an4_{split}.fileids", self._encoding)
        names = {Path(name).name: name for _, name in listing}
        path = self._root / f"etc/an4_{split}.transcription"
        utterances = []
        for number, line in read_lines(path, self._encoding):
            place = f"{path}:{number}"
            if match := _TRANSCRIPTION.fullmatch(line):
                utterances.append(self._utterance(match[2], match[1], names, place))
            else:
                faults.add(place, "expected `<words> (<utterance id>)`")
        untranscribed = names.keys() - {utterance.id for utterance in utterances}
        return utterances + [Utterance(key, str(path), None) for key in sorted(untranscribed)]

    def lexicon(self) -> Path:
        """The lexicon file."""
        return self._root / "etc/an4.dic"

    def language_model(self) -> Path:
        """The ARPA file, a flat unigram."""
        return self._root / "etc/an4.lm"

    def _utterance(self, key: str, text: str, names: dict[str, str], place: str) -> Utterance:
        if key not in names:
            return Utterance(key, place, None, text)
        path = self._root / "wav" / f"{names[key]}.wav"
        return Utterance(key, place, file_source(path), text, speaker=path.parent.name)
