"""Spells the transcripts of cuts, and reports what that changed and which words are unknown."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from enum import Enum
from functools import cache

from lhotse import MonoCut

from combo.corpus.config import CorpusConfig, noise_patterns
from combo.corpus.faults import report
from combo.corpus.orthography.changes import report_changes, report_soundless, report_unused_noise
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.phrase_ends import phrase_ends
from combo.corpus.orthography.spelling import Spelling
from combo.corpus.orthography.words import Speller
from combo.corpus.pieces import is_long


class Fate(Enum):
    """What becomes of the words that a lexicon lacks."""

    NOISE = "are trained as spoken noise"
    LOST = "cannot be recognised"
    SUBWORDS = "need subword units to be recognised"
    ALIGNED = "are aligned by their letters, or as spoken noise"


def text_of(cut: MonoCut) -> str:
    return cut.supervisions[0].text or ""


def words_in(cuts: Iterable[MonoCut]) -> Iterator[str]:
    """The words and markers of cuts that have been spelt."""
    return (word for cut in cuts for word in text_of(cut).split())


def spell(
    cuts: Sequence[MonoCut],
    source: str,
    vocabulary: Collection[str],
    spelling: Spelling,
    config: CorpusConfig,
    are_letters: bool = False,
) -> None:
    """Rewrite each transcript, in place, as words and markers between single spaces.

    Reports call the cuts ``source``. ``are_letters`` says that letters will serve as phones.
    """
    speller = Speller(vocabulary, spelling)
    for cut in cuts:
        if is_long(cut, untimed=True):  # they help to cut it into segments
            cut.phrase_ends = phrase_ends(text_of(cut), speller)
        cut.supervisions[0].text = " ".join(speller.words(text_of(cut)))
    report_changes(speller, source)
    report_unused_noise(noise_patterns(config.noise), [speller], "corpus.")
    if are_letters:
        report_soundless(Counter(words_in(cuts)), spelling, source)


def respell(cuts: Iterable[MonoCut], vocabulary: Collection[str], spelling: Spelling) -> None:
    """Give the words of cuts that have been spelt the vocabulary's spellings, in place."""
    known = cache(Speller(vocabulary, spelling).respell)
    for cut in cuts:
        cut.supervisions[0].text = " ".join(map(known, text_of(cut).split()))


def report_unknown(
    cuts: Iterable[MonoCut], split: str, vocabulary: Collection[str], fate: Fate
) -> None:
    """Report the words that a vocabulary lacks, if there is one, and their ``fate``."""
    if not (known := set(vocabulary)):
        return
    counts = Counter(words_in(cuts))
    spoken = {word: count for word, count in counts.most_common() if not is_marker(word)}
    missing = [word for word in spoken if word not in known]
    share = sum(spoken[word] for word in missing) / max(sum(spoken.values()), 1)
    report(f"{split}: {share:.1%} of the words are not in the lexicon, and {fate.value}", missing)
