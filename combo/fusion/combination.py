"""A recogniser that is made of any others, whatever their lexicons, spellings and rates.

Each member proposes sentences, which are spelt anew by the combination's own rule. From there on
the members meet only as timed text, in the vote that ``weighting`` sets up.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import TYPE_CHECKING, NoReturn, Protocol, runtime_checkable

from torch import nn

from combo.common.errors import ComboError, require
from combo.common.storable import storable
from combo.fusion.fusions import LetterVote, best_sentences
from combo.fusion.systems import with_alternatives
from combo.fusion.weighting import Proposal, SentenceLists, Weighting, try_weightings
from combo.graphs.ctc import CtcHmm
from combo.graphs.vocabulary import Vocabulary
from combo.language.spelling import is_marker
from combo.language.words import Speller
from combo.scoring.hypotheses import Hypothesis, Word
from combo.search.lattice import Lattice
from combo.system.lattice_reader import ScoredSentence
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.system import single_systems
from combo.system.transcript_alignment import Timing
from combo.system.tuning import DevSet, Tuning

if TYPE_CHECKING:
    from lhotse import MonoCut
    from lhotse.cut import Cut

_RESCORED_SENTENCES = 10  # of each member's list


@runtime_checkable
class SentenceScorer(Protocol):
    """A recogniser with no lattices, such as Whisper, that lists sentences and scores any."""

    longest_seconds: float  # of a cut whose sentences it can score

    def nbest_lists(self, cuts: Iterable["Cut"]) -> SentenceLists:
        """Return its likeliest sentences for each cut."""

    def score_texts(
        self, cuts: Iterable["Cut"], texts: Mapping[str, Sequence[str]]
    ) -> Mapping[str, Sequence[float]]:
        """Return the log probability of each text, given its cut."""


@storable
class Combination(Recogniser):
    """Recognisers of any kind that decode on their own, and then vote letter by letter.

    ``combo train method=combine`` makes one.

    Args:
        members: The first is the one to which the others are aligned, and wins ties.
        vocabulary: The words and the spelling rule in which the result is written. It may hold any
            other word too.
        weighting: The members' weights and calibrations, and the settings of their vote.
    """

    def __init__(
        self, members: Sequence[Recogniser], vocabulary: Vocabulary, weighting: Weighting
    ) -> None:
        super().__init__()
        self.members, self.vocabulary, self.weighting = list(members), vocabulary, weighting
        self._parts = nn.ModuleList(members)  # This moves them to a device with this module.
        require(len(members) == len(weighting.weights), "Each member needs one weight.")
        require(
            weighting.rescorer is None or isinstance(members[weighting.rescorer], SentenceScorer),
            "The rescorer must be a member that can score sentences, as Whisper can.",
        )

    @property
    def leader(self) -> Recogniser:
        """Return the member that aligns transcripts, searches for terms, and gives any grammar.

        It is the first that has HMMs, since they give the truest times. Failing that it is the
        first CTC model, or else the first of all.
        """

        def rank(member: Recogniser) -> tuple[bool, bool]:
            hmms = [system.model.hmm for system in single_systems(member)]
            return not hmms, any(isinstance(hmm, CtcHmm) for hmm in hmms)

        return min(self.members, key=rank)

    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        """Hold the hypotheses to the leader's grammar, if it has one."""
        return held_to_grammar(self.leader, hypotheses, cuts, self.vocabulary)

    def batches(self, *_: object, **__: object) -> NoReturn:
        """Raise an error, since only a single system has batches to train on."""
        raise ComboError("A combination has no one model to train. Fine-tune each of its members.")

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        weighting = self.weighting
        voters = [index for index, weight in enumerate(weighting.weights) if weight]
        require(
            supervision is None or any(_adapts(self.members[index]) for index in voters),
            "No member of this combination adapts to speakers, so it takes no supervision.",
        )
        proposals = self._proposals(cuts, voters, weighting.used_rescorer, supervision)
        hypotheses = weighting.read(proposals, self.vocabulary.spelling)
        if nbest == 1:
            return hypotheses
        return {
            name: with_alternatives(best, _texts(proposals, name), nbest)
            for name, best in hypotheses.items()
        }

    def _align(self, cuts: Sequence["MonoCut"]) -> dict[str, Timing]:
        return self.leader.align(cuts)

    def _tune(self, dev: DevSet) -> Tuning:
        """Tune the members that have graphs, and then calibrate and weigh them all anew."""
        before = self._transcribe(dev.cuts, 1, None)
        tunings = [member._tune(dev) for member in self.members if single_systems(member)]
        rescorer = first_scorer(self.members)
        proposals = self._proposals(dev.cuts, range(len(self.members)), rescorer)
        (self.weighting, _), *_ = try_weightings(proposals, dev.target, rescorer)
        after = self.weighting.read(proposals, self.vocabulary.spelling)
        return self._tuning(dev, before, after, self.weighting.settings, tunings)

    def _proposals(
        self,
        cuts: Sequence["Cut"],
        voters: Sequence[int],
        rescorer: int | None,
        supervision: Mapping[str, str] | None = None,
    ) -> list[Proposal]:
        """Return a proposal for each member, which is empty unless it is one of the ``voters``."""
        proposals = [Proposal({}) for _ in self.members]
        for index in voters:
            member = self.members[index]
            lists = propose(member, cuts, self.vocabulary, supervision if _adapts(member) else None)
            proposals[index] = Proposal(lists)
            if rescorer is not None and rescorer != index:
                proposals[index] = Proposal(lists, rescore(self.members[rescorer], cuts, lists))
        return proposals


def propose(
    member: Recogniser,
    cuts: Sequence["Cut"],
    vocabulary: Vocabulary,
    supervision: Mapping[str, str] | None = None,
) -> SentenceLists:
    """Decode cuts whole, and return a member's sentences for each, spelt as ``vocabulary`` spells.

    A member that has neither lattices nor N-best lists, as a fusion has not, proposes one sentence.
    """
    if isinstance(member, LatticeRecogniser):
        return propose_from_lattices(member, member.lattices(cuts, supervision), vocabulary)
    if isinstance(member, SentenceScorer):
        return respelt(member.nbest_lists(cuts), vocabulary)
    hypotheses = member.transcribe_cuts(cuts, supervision=supervision, find_speech=False)
    return respelt(
        {name: [ScoredSentence(best.words, 0.0)] for name, best in hypotheses.items()}, vocabulary
    )


def propose_from_lattices(
    member: LatticeRecogniser, lattices: Mapping[str, Lattice], vocabulary: Vocabulary
) -> SentenceLists:
    """Do :func:`propose` for a member whose lattices are at hand."""
    in_words, reader = member.reader.in_words(lattices.values(), repeat(member.weights))
    lists = (best_sentences(one, member.weights, reader, LetterVote.nbest) for one in in_words)
    return respelt(dict(zip(lattices, lists, strict=True)), vocabulary)


def rescore(
    scorer: Recogniser, cuts: Sequence["Cut"], lists: SentenceLists
) -> Mapping[str, Sequence[float]]:
    """Return the scores of the first sentences of each list that offers a choice, by id."""
    assert isinstance(scorer, SentenceScorer)
    cuts = [
        cut for cut in cuts if len(lists[cut.id]) > 1 and cut.duration <= scorer.longest_seconds
    ]
    texts = {cut.id: list(map(_text, lists[cut.id][:_RESCORED_SENTENCES])) for cut in cuts}
    scores = scorer.score_texts(cuts, texts) if cuts else {}
    return {name: own for name, own in scores.items() if all(map(math.isfinite, own))}


def first_scorer(members: Sequence[Recogniser | None]) -> int | None:
    """Return the index of the first member that can score the others' sentences, if any can."""
    scorers = (index for index, member in enumerate(members) if isinstance(member, SentenceScorer))
    return next(scorers, None)


def respelt(lists: SentenceLists, vocabulary: Vocabulary) -> SentenceLists:
    """Return the sentences as transcripts would be read: with no punctuation, and no noise.

    A word that the spelling rule splits shares its time equally among its parts.
    """
    speller = Speller(vocabulary.whole_words, vocabulary.spelling)
    parts_of: dict[str, list[str]] = {}

    def spelt(word: Word) -> list[Word]:
        if word.text not in parts_of:
            parts_of[word.text] = [part for part in speller.words(word.text) if not is_marker(part)]
        parts = parts_of[word.text]
        if len(parts) == 1:
            return [word._replace(text=parts[0])]
        step = (word.end - word.start) / max(len(parts), 1)
        starts = (word.start + index * step for index in range(len(parts)))
        return [
            Word(part, start, start + step, word.confidence)
            for part, start in zip(parts, starts, strict=True)
        ]

    return {
        name: [
            ScoredSentence([part for word in words for part in spelt(word)], score)
            for words, score in sentences
        ]
        for name, sentences in lists.items()
    }


def held_to_grammar(
    member: Recogniser,
    hypotheses: Mapping[str, Hypothesis],
    cuts: Iterable["Cut"],
    vocabulary: Vocabulary,
) -> dict[str, Hypothesis]:
    """Hold hypotheses to any closed grammar of a member, whose words may have other capitals."""
    grammars = (system.grammar for system in single_systems(member))
    if not any(grammar is not None and grammar.closed for grammar in grammars):
        return dict(hypotheses)
    held = member.within_grammar(_spelt_as_in(member.vocabulary, hypotheses), cuts)
    return _spelt_as_in(vocabulary, held)


def _adapts(member: Recogniser) -> bool:
    systems = single_systems(member)
    return bool(systems) and bool(systems[0].model.adaptations)


def _spelt_as_in(
    vocabulary: Vocabulary, hypotheses: Mapping[str, Hypothesis]
) -> dict[str, Hypothesis]:
    """Return the hypotheses with the capitals that a vocabulary has for their words."""
    return {
        name: replace(
            hypothesis,
            words=tuple(
                word._replace(text=vocabulary.spelt(word.text)) for word in hypothesis.words
            ),
            alternatives=tuple(
                " ".join(map(vocabulary.spelt, text.split())) for text in hypothesis.alternatives
            ),
        )
        for name, hypothesis in hypotheses.items()
    }


def _texts(proposals: Sequence[Proposal], name: str) -> list[list[str]]:
    return [list(map(_text, proposal.sentences.get(name, ()))) for proposal in proposals]


def _text(sentence: ScoredSentence) -> str:
    return " ".join(word.text for word in sentence.words)
