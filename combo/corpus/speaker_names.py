"""Makes one speaker of names that differ only in their capitals, spaces or encoding of accents."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from combo.corpus.faults import report
from combo.corpus.orthography.characters import compose
from combo.corpus.utterances import Utterance


class SpeakerNames:
    """A speaker keeps the commonest spelling in the first split that has them."""

    def __init__(self) -> None:
        self._spellings: dict[str, str] = {}

    def unified(self, utterances: Sequence[Utterance], split: str) -> list[Utterance]:
        """Return the utterances of a split, with one name for each speaker."""
        counts = Counter(utterance.speaker for utterance in utterances if utterance.speaker)
        renamed: dict[str | None, str] = {}
        for name in sorted(counts, key=lambda name: (-counts[name], name)):
            key = compose(" ".join(name.split()).casefold())
            if (known := self._spellings.setdefault(key, name)) != name:
                renamed[name] = known
        merged = [f"{name} = {known}" for name, known in renamed.items()]
        report(f"{split}: names that are read as one speaker", merged, logging.INFO)
        return [
            replace(each, speaker=renamed[each.speaker]) if each.speaker in renamed else each
            for each in utterances
        ]
