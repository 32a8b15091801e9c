"""``combo.evaluate``: decode transcribed speech with a system, and count its errors.

This is all of ``combo eval`` but its files, so the two give the same figures.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike, fspath

from lhotse import CutSet
from lhotse.cut import Cut

from combo.api.drafts import opened
from combo.audio.samples import speaker_of
from combo.checkpoints.results_schema import SplitFigures
from combo.common.errors import ComboError, require
from combo.common.progress import Cost
from combo.corpus.transcripts import text_of
from combo.experiment.results import SplitErrors, hypothesis_errors, split_figures
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.language.spelling import Spelling
from combo.scoring.errors import ErrorCounts
from combo.scoring.hypotheses import Hypothesis
from combo.scoring.significance import Interval, wer_interval
from combo.search.lattice import Lattice
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.rescoring import WordLm, read_rescoring_lm
from combo.system.system import single_systems
from combo.system.transcribed import listed_cuts, transcripts_of, with_transcript


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A system's errors on some cuts. Rates are in percent, and intervals are at 95%.

    Attributes:
        cuts: The cuts, with their transcripts as the system spells them.
        hypotheses: The ``combo.Hypothesis`` of each cut, by id.
        lattices: The lattice of each cut, by id, if they were asked for.
        figures: The figures as ``results.json`` holds them for a split, ready for ``json.dumps``.
        spelling: The rule by which words were compared.
        errors: The errors of ``words`` and of ``characters`` in each cut, by id.
    """

    cuts: CutSet
    hypotheses: dict[str, Hypothesis]
    lattices: dict[str, Lattice]
    figures: SplitFigures
    spelling: Spelling
    errors: SplitErrors

    @property
    def wer(self) -> float:
        """Return the word error rate."""
        return self.figures["wer"]

    @property
    def cer(self) -> float:
        """Return the character error rate."""
        return self.figures["cer"]

    @property
    def wer_interval(self) -> Interval:
        """Return the ``low`` and ``high`` ends of the word error rate's interval."""
        return Interval(*self.figures["interval"])

    @cached_property
    def cer_interval(self) -> Interval:
        """Return the ``low`` and ``high`` ends of the character error rate's interval."""
        interval = wer_interval(self.errors.characters, groups=self.errors.groups)
        return Interval(*interval.rounded())

    @property
    def resampled(self) -> str:
        """Return what the intervals resample: ``speakers``, ``recordings`` or ``utterances``."""
        return self.errors.groups.unit

    @property
    def word_counts(self) -> ErrorCounts:
        """Return the ``words``, ``errors``, ``substitutions``, ``deletions`` and ``insertions``."""
        return sum(self.errors.words.values(), ErrorCounts())

    @property
    def character_counts(self) -> ErrorCounts:
        """Return the same counts for characters, whose number is in ``words``."""
        return sum(self.errors.characters.values(), ErrorCounts())

    @property
    def references(self) -> dict[str, str]:
        """Return the transcript of each cut, by id."""
        return {cut.id: text_of(cut) for cut in self.cuts}

    @property
    def by_utterance(self) -> dict[str, ErrorCounts]:
        """Return the word errors of each cut, by id."""
        return dict(self.errors.words)

    @property
    def by_speaker(self) -> dict[str, ErrorCounts]:
        """Return the word errors of each speaker. A cut with no speaker stands under its own id."""
        totals = defaultdict[str, ErrorCounts](ErrorCounts)
        for cut in self.cuts:
            totals[speaker_of(cut)] += self.errors.words[cut.id]
        return dict(totals)

    def __repr__(self) -> str:
        words = self.word_counts
        return (
            "<Evaluation "
            f"WER {self.wer:.2f}% ({self.wer_interval.low:.2f} to {self.wer_interval.high:.2f}), "
            f"CER {self.cer:.2f}% ({self.cer_interval.low:.2f} to {self.cer_interval.high:.2f}): "
            f"{words.substitutions} sub, {words.deletions} del and {words.insertions} ins "
            f"in {words.words:,} words of {len(self.cuts):,} utterances>"
        )


def evaluate(
    system: Recogniser | str | PathLike[str],
    cuts: Iterable[Cut],
    *,
    supervision: Mapping[str, str] | None = None,
    rescore_lm: str | PathLike[str] | None = None,
    encoding: str | None = None,
    keep_lattices: bool = False,
) -> Evaluation:
    """Decode cuts, and score the words against their transcripts. Neither argument is changed.

    Args:
        system: A recogniser, or anything that ``combo.load`` opens, such as the folder of a run.
        cuts: A split of ``combo.load_corpus``, or any lhotse cuts with transcripts. Those are
            spelt by the system's rule, and only the scoring sees them.
        supervision: Another recogniser's text for each cut, by id, to adapt to in place of a first
            pass.
        rescore_lm: An ARPA file that rescores the lattices, in place of any that the system has.
        encoding: The code page of that file, if it is not Unicode.
        keep_lattices: Whether the result keeps the lattices. Each cut is then decoded whole.

    Returns:
        The error rates in percent, with their intervals, counts and hypotheses.

    Raises:
        ComboError: An argument is not as above, there are no cuts, or some audio cannot be read.

    Example::

        evaluation = combo.evaluate("exp/demo", combo.load_corpus(name="demo").test)
        print(evaluation.wer, evaluation.wer_interval, evaluation.cer)
    """
    recogniser = opened(system)
    spelling = recogniser.vocabulary.spelling
    spelt_cuts = _with_references(cuts, recogniser.vocabulary)
    with _rescoring_with(recogniser, rescore_lm, encoding):
        start = Cost.clock()
        lattices = {}
        if not keep_lattices:
            hypotheses = recogniser.transcribe_cuts(spelt_cuts, supervision=supervision)
        elif isinstance(recogniser, LatticeRecogniser):
            lattices = recogniser.lattices(spelt_cuts, supervision)
            hypotheses = recogniser.within_grammar(recogniser.read(lattices), spelt_cuts)
        else:
            raise ComboError(
                "This system is Whisper, or fuses its members' words, and so has no lattices."
            )
        cost = start.elapsed()
    errors = hypothesis_errors(spelt_cuts, hypotheses, spelling)
    figures = split_figures(spelt_cuts, errors, cost)
    return Evaluation(spelt_cuts, hypotheses, lattices, figures, spelling, errors)


def _with_references(cuts: Iterable[Cut], vocabulary: Vocabulary) -> CutSet:
    """Return copies of the cuts with one supervision each, which has all of their words, spelt."""
    listed = listed_cuts(cuts)
    words = transcripts_of(listed, vocabulary, "to evaluate on")
    return CutSet.from_cuts(with_transcript(cut, words[cut.id]) for cut in listed)


@contextmanager
def _rescoring_with(
    system: Recogniser, arpa_file: str | PathLike[str] | None, encoding: str | None
) -> Iterator[None]:
    """Within the block, have every member of ``system`` rescore with this file, if one is given."""
    if arpa_file is None:
        yield
        return
    require(isinstance(arpa_file, str | PathLike), "rescore_lm must be the path of an ARPA file.")
    own_lms = [(member, member.rescoring_lm) for member in single_systems(system)]
    require(own_lms, "Whisper has no lattices for rescore_lm to rescore.")
    by_words: dict[tuple[str, ...], Grammar | WordLm | None] = {}  # Most members share their words.
    try:
        for member, _ in own_lms:
            words = tuple(member.vocabulary.words)
            if words not in by_words:
                by_words[words] = read_rescoring_lm(fspath(arpa_file), member.vocabulary, encoding)
            member.rescoring_lm = by_words[words]
        yield
    finally:
        for member, own_lm in own_lms:
            member.rescoring_lm = own_lm
