"""Inspecting a corpus without training on it: all that is wrong with it, and what it holds.

This is ``combo check``, which does the job of Kaldi's ``validate_data_dir.sh``. It reads the corpus
as a run would, but gathers every fault and finding where a run would stop or log. It can also write
what it read as Kaldi data directories.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from lhotse import MonoCut

from combo.audio.pieces import is_long
from combo.audio.samples import speaker_of
from combo.common.errors import Fault, Faults, Finding, collecting_findings, report, require
from combo.common.files import write_text
from combo.common.outputs import Outputs
from combo.config.corpus import CorpusConfig
from combo.corpus.folder import SYNTHETIC_MARKER, WHOLE
from combo.corpus.kaldi import write_corpus
from combo.corpus.layouts import Layout, open_layout
from combo.corpus.loading import Contents, read_contents
from combo.corpus.splits import SPLITS, choose_rate, training_split
from combo.corpus.transcripts import words_in
from combo.corpus.untranscribed import read_untranscribed
from combo.corpus.utterances import check_samples
from combo.language.lexicon import Lexicon, grapheme_lexicon
from combo.language.spelling import is_marker
from combo.language.words import Change

_PHONE_SECONDS = 0.03  # the least that three states of 10 ms take


@dataclass(frozen=True)
class SplitSummary:
    """The size of one split. Words are running words, without markers of noise."""

    utterances: int
    speakers: int
    hours: float
    words: int
    unknown_words: int
    sample_rates: Counter[int]  # utterances, by their rate in Hz


@dataclass(frozen=True)
class Inspection:
    """What a corpus holds, and what is wrong with it."""

    splits: dict[str, SplitSummary]
    refused: list[Fault]  # these stop a run
    findings: list[Finding]  # a run goes on after these; those of faults lose an utterance
    lexicon_words: int
    ngrams: list[int]  # of each order, in any ARPA file
    phones: Counter[str]  # the lexicon's, counted in the training transcripts
    untranscribed: Sequence[MonoCut] = ()  # the recordings of corpus.untranscribed

    @property
    def lost(self) -> list[Fault]:
        """Return the faults that do not stop a run, but cost it an utterance."""
        return [item for _, items in self.findings for item in items if isinstance(item, Fault)]

    @property
    def has_changed_words(self) -> bool:
        """Return whether spelling changed any words, which the user should then look over."""
        return any(isinstance(heading, Change) for heading, _ in self.findings)


def inspect_corpus(
    config: CorpusConfig, out: Path | None = None, overwrite: bool = False
) -> Inspection:
    """Check a corpus as a run does before it starts, and decode all its audio too.

    Args:
        out: A folder to which all that could be read is written, as Kaldi data directories.
        overwrite: Whether to replace files there that this command did not write.
    """
    if out:
        _require_apart(out, config)
        outputs = Outputs(out, f"check {config.name}", [config.root], overwrite)
        outputs.also_reading(*config.files())
        outputs.reserve("lexicon.txt")
    faults = Faults()
    with collecting_findings() as findings:
        layout = open_layout(config)
        contents = read_contents(layout, config, faults, whole=True)
        splits, lexicon = dict(contents.splits), contents.lexicon
        train = training_split(splits)
        if train in splits:
            choose_rate(config, splits)  # which reports audio of too low a rate
        for name, cuts in splits.items():
            _inspect_split(name, list(cuts), lexicon, faults)
        untranscribed = []
        if config.untranscribed:
            with faults.collecting():
                untranscribed = read_untranscribed(config)
        if out:
            _write(outputs, _as_trained_on(contents, layout, config), layout)
    return Inspection(
        {name: _summary(list(cuts), lexicon) for name, cuts in splits.items()},
        list(dict.fromkeys(faults.found)),
        findings,
        len(lexicon),
        [] if contents.model is None else [len(order) for order in contents.model.ngrams],
        _count_phones(splits.get(train, []), lexicon),
        untranscribed,
    )


def _require_apart(out: Path, config: CorpusConfig) -> None:
    """Raise an error if what is written would take the place of what is read."""
    read = {Path(name).expanduser().resolve() for name in (config.root, config.lexicon) if name}
    inside = {child.resolve() for path in read if path.is_dir() for child in path.iterdir()}
    written = {(out / name).resolve() for name in (*SPLITS, WHOLE, "lexicon.txt")}
    is_apart = out.resolve() not in read and written.isdisjoint(read | inside)
    require(is_apart, f"out={out} would write over the corpus. Name a new folder.")


def _as_trained_on(contents: Contents, layout: Layout, config: CorpusConfig) -> Contents:
    """Return the contents with the splits of a run, if a root that was read whole can have them."""
    if WHOLE not in contents.splits or contents.too_long:
        return contents
    with collecting_findings():  # The first reading has reported them, and the faults too.
        divided = read_contents(layout, config, Faults())
    return divided if len(divided.splits) == len(SPLITS) else contents


def _write(outputs: Outputs, contents: Contents, layout: Layout) -> None:
    """Write the corpus with the splits that a run trains, tunes and tests on.

    Where a run holds out segments of long recordings, those are not known yet. The recordings then
    stay together as the files list them, and a lexicon of letters has all of their words.
    """
    splits = {name: list(cuts) for name, cuts in contents.splits.items()}
    lexicon = contents.lexicon
    if contents.too_long:
        splits = contents.listed
    if not contents.has_lexicon:
        train = splits.get(training_split(splits), [])
        lacking = (word for word in words_in(train) if word not in lexicon)
        lexicon = lexicon | grapheme_lexicon(lacking, contents.spelling)
    with outputs.staging() as folder:
        write_corpus(folder, splits, lexicon, outputs.folder)
        if layout.synthetic:
            write_text(folder / SYNTHETIC_MARKER, "This corpus is synthetic speech.\n")


def _inspect_split(name: str, cuts: Sequence[MonoCut], lexicon: Lexicon, faults: Faults) -> None:
    check_samples(name, cuts, faults)
    short = [fault for cut in cuts if (fault := _too_short(cut, lexicon))]
    report(f"{name}: utterances that cannot be aligned", short)
    long = [cut.id for cut in cuts if is_long(cut, untimed=name not in ("dev", "test"))]
    report(f"{name}: utterances of many minutes, which a run cuts into segments", long)


def _too_short(cut: MonoCut, lexicon: Lexicon) -> Fault | None:
    """Return a fault if a cut has too few frames for the shortest pronunciation of its words."""
    phones = 0
    for word in cut.supervisions[0].text.split():
        phones += min(len(variant.phones) for variant in lexicon[word]) if word in lexicon else 1
    if cut.duration >= _PHONE_SECONDS * phones or cut.duration < _PHONE_SECONDS:
        return None
    return Fault(cut.place, f"{cut.id} is too short, at {cut.duration:.2f} s, for {phones} phones")


def _summary(cuts: Sequence[MonoCut], lexicon: Lexicon) -> SplitSummary:
    words = {word: count for word, count in Counter(words_in(cuts)).items() if not is_marker(word)}
    return SplitSummary(
        len(cuts),
        len({speaker_of(cut) for cut in cuts}),
        sum(cut.duration for cut in cuts) / 3600,
        sum(words.values()),
        sum(count for word, count in words.items() if word not in lexicon),
        Counter(cut.sampling_rate for cut in cuts),
    )


def _count_phones(cuts: Iterable[MonoCut], lexicon: Lexicon) -> Counter[str]:
    """Count each of the lexicon's phones in the cuts, by each word's likeliest pronunciation."""
    phones = Counter[str]()
    for variants in lexicon.values():
        phones.update({phone: 0 for variant in variants for phone in variant.phones})
    for word, count in Counter(words_in(cuts)).items():
        if word in lexicon:
            for phone in max(lexicon[word], key=lambda variant: variant.probability).phones:
                phones[phone] += count
    return phones
