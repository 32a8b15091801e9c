"""Transcribed cuts that a caller gives to a system, checked and spelt as its lexicon spells."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from lhotse import MonoCut, SupervisionSegment
from lhotse.cut import Cut
from lhotse.utils import fastcopy

from combo.audio.in_memory import as_mono_cut
from combo.audio.samples import speaker_of
from combo.common.errors import ComboError, abridge, require
from combo.corpus.transcripts import spelt_words
from combo.graphs.vocabulary import Vocabulary
from combo.language.words import Speller


def listed_cuts(cuts: Iterable[Cut]) -> list[Cut]:
    """Return a caller's cuts as a list.

    Raises:
        ComboError: If they are no iterable of lhotse cuts, or some lack audio or share an id.
    """
    wanted = "Give lhotse cuts: a CutSet such as combo.load_corpus(...).dev, or a list of cuts"
    if isinstance(cuts, str | bytes) or not isinstance(cuts, Iterable):
        raise ComboError(f"{wanted}. This is a {type(cuts).__name__}.")
    listed = list(cuts)
    for cut in listed:
        require(isinstance(cut, Cut), f"{wanted}. This holds a {type(cut).__name__}.")
    bare = [cut.id for cut in listed if not cut.has_recording]
    require(not bare, f"Some cuts have no recording, and combo needs their audio: {abridge(bare)}")
    repeated = [name for name, count in Counter(cut.id for cut in listed).items() if count > 1]
    require(not repeated, f"Some of the cuts have the same id: {abridge(repeated)}")
    return listed


def transcripts_of(
    cuts: Iterable[Cut], vocabulary: Vocabulary, purpose: str
) -> dict[str, list[str]]:
    """Return the words of all the supervisions of each cut, by id.

    Args:
        purpose: What the transcripts are for, as an error says it: "to train on".

    Raises:
        ComboError: If there are no cuts, or one has no transcript.
    """
    cuts = list(cuts)
    require(cuts, f"There are no cuts {purpose}.")
    untranscribed = [cut.id for cut in cuts if all(part.text is None for part in cut.supervisions)]
    require(not untranscribed, f"Some cuts have no transcript {purpose}: {abridge(untranscribed)}")
    return spelt_words(cuts, vocabulary.whole_words, vocabulary.spelling)


def spelt(texts: Mapping[str, str], vocabulary: Vocabulary) -> dict[str, list[str]]:
    """Return the words of each text, spelt as the lexicon spells them."""
    speller = Speller(vocabulary.whole_words, vocabulary.spelling)
    return {cut_id: speller.words(text) for cut_id, text in texts.items()}


def with_transcript(cut: Cut, words: Sequence[str]) -> MonoCut:
    """Return a cut with one supervision, which spans it and has its speaker and these words."""
    mono, text = as_mono_cut(cut), " ".join(words)
    supervision = SupervisionSegment(
        cut.id, mono.recording_id, 0, mono.duration, mono.channel, text, None, speaker_of(cut)
    )
    return fastcopy(mono, supervisions=[supervision])
