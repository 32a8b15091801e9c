"""Cuts as the input of a stage: known by their sound, and not by where their files lie."""

from collections.abc import Iterable, Sequence
from typing import Any

from lhotse.cut import Cut
from lhotse.utils import fastcopy

from combo.common.storage import fingerprint
from combo.corpus.audio import audio_fingerprints, speaker_of
from combo.corpus.orthography.transcripts import text_of
from combo.experiment.keys.stand_ins import stand_in


class Speech(list[Any]):
    def __init__(self, cuts: Iterable[Cut], content: Any) -> None:
        super().__init__(cuts)
        self.key = fingerprint([(cut.id, speaker_of(cut)) for cut in self], content)

    @staticmethod
    def transcribed(cuts: Sequence[Cut]) -> "Speech":
        texts = [(text_of(cut), getattr(cut, "phrase_ends", [])) for cut in cuts]
        return Speech(cuts, (audio_fingerprints(cuts), texts))

    @staticmethod
    def untranscribed(cuts: Sequence[Cut]) -> "Speech":
        """Without their texts, which then can neither reach a stage nor make it run again."""
        bare = (cut.map_supervisions(lambda said: fastcopy(said, text=None)) for cut in cuts)
        return Speech(bare, audio_fingerprints(cuts))


@stand_in.register
def _by_key(speech: Speech, _: bool) -> list[Any]:
    return [speech.key]
