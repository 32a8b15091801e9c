"""All that is wrong with a corpus, and what it holds, without training on it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from lhotse import CutSet, MonoCut

from combo.common.parallel import parallel_map
from combo.corpus.audio import speaker_of
from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Fault, Faults, Finding, InputError, gathering, report
from combo.corpus.hours import choose_hours
from combo.corpus.layouts import open_layout
from combo.corpus.lexicon import Lexicon
from combo.corpus.loading import choose_rate, read_files
from combo.corpus.pieces import blocks, is_long
from combo.corpus.words import is_marker

_PHONE_SECONDS = 0.03  # the least that three states of 10 ms take
_CLIPPED_SHARE = 0.01  # of the samples
_MISSING_SECONDS = 0.5


@dataclass(frozen=True)
class SplitSummary:
    utterances: int
    speakers: int
    hours: float
    words: int
    unknown_words: int
    sample_rates: Counter[int]  # utterances, by their rate in Hz


@dataclass(frozen=True)
class Inspection:
    splits: dict[str, SplitSummary]
    refused: list[Fault]  # these stop a run
    findings: list[Finding]  # a run goes on after these; those of faults lose an utterance
    lexicon_words: int
    ngrams: list[int]  # of each order, in any ARPA file

    @property
    def lost(self) -> list[Fault]:
        return [item for _, items in self.findings for item in items if isinstance(item, Fault)]


def inspect_corpus(config: CorpusConfig) -> Inspection:
    """Beyond what a run checks before it starts, this decodes all the audio."""
    faults = Faults()
    with gathering() as findings:
        splits, lexicon, model = read_files(open_layout(config), config, {}, faults)
        if "train" in splits:
            choose_rate(config, splits)
            splits["train"] = choose_hours(splits["train"], config.hours, config.hours_seed)
        for name, cuts in splits.items():
            _listen(name, list(cuts), faults)
            short = [each for cut in cuts if (each := _too_short(cut, lexicon))]
            report(f"{name}: utterances that cannot be aligned", short)
            long = [cut.id for cut in cuts if is_long(cut)]
            report(f"{name}: utterances of many minutes, which a run needs cut into segments", long)
    return Inspection(
        {name: _summary(cuts, lexicon) for name, cuts in splits.items()},
        list(dict.fromkeys(faults.found)),
        findings,
        len(lexicon),
        [] if model is None else [len(order) for order in model.ngrams],
    )


def _listen(split: str, cuts: list[MonoCut], faults: Faults) -> None:
    def measure(cut: MonoCut) -> np.ndarray | InputError:
        """How many samples there are, how many are not zero, and how many are at full scale."""
        try:
            counts = [(len(b), np.count_nonzero(b), (abs(b) > 0.999).sum()) for b in blocks(cut)]
        except InputError as error:
            return error
        return np.array([(0, 0, 0), *counts]).sum(0)

    damaged, clipped = [], []
    for cut, found in zip(cuts, parallel_map(measure, cuts, f"Reading {split}"), strict=True):
        if isinstance(found, InputError):
            faults.found += found.faults
            continue
        samples, sounding, loudest = found
        if (seconds := samples / cut.sampling_rate) < cut.duration - _MISSING_SECONDS:
            cause = f"has only {seconds:.1f} of its {cut.duration:.1f} s of audio"
            damaged.append(Fault(cut.place, f"{cut.id} {cause}"))
        elif samples and not sounding and cut.supervisions[0].text:
            damaged.append(Fault(cut.place, f"{cut.id} is digital silence"))
        elif loudest > _CLIPPED_SHARE * samples:
            clipped.append(f"{cut.id} ({loudest / samples:.0%})")
    report(f"{split}: audio that lacks its speech", damaged)
    report(f"{split}: clipped audio, with its share of samples at full scale", clipped)


def _too_short(cut: MonoCut, lexicon: Lexicon) -> Fault | None:
    words = cut.supervisions[0].text.split()
    phones = sum(min(len(each.phones) for each in lexicon[w]) if w in lexicon else 1 for w in words)
    if cut.duration >= _PHONE_SECONDS * phones or cut.duration < _PHONE_SECONDS:
        return None
    return Fault(cut.place, f"{cut.id} is too short, at {cut.duration:.2f} s, for {phones} phones")


def _summary(cuts: CutSet, lexicon: Lexicon) -> SplitSummary:
    words = [w for cut in cuts for w in cut.supervisions[0].text.split() if not is_marker(w)]
    return SplitSummary(
        len(cuts),
        len({speaker_of(cut) for cut in cuts}),
        sum(cut.duration for cut in cuts) / 3600,
        len(words),
        sum(word not in lexicon for word in words),
        Counter(cut.sampling_rate for cut in cuts),
    )
