"""Recognisers that are made of several systems.

Each saves, loads and transcribes like a single system. In a :class:`FusedSystem`, the members
decode on their own and their lattices are fused. In :class:`CrossAdapted`, one adapts to the words
of the other. The word graph paper's system is an :class:`Ensemble` too.
"""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from typing import TYPE_CHECKING, NoReturn

from torch import nn

from combo.common.errors import ComboError, require
from combo.common.storable import storable
from combo.common.storage import arguments
from combo.fusion.fusions import Fusion, LetterVote
from combo.scoring.hypotheses import Hypothesis
from combo.search.lattice import Lattice
from combo.system.recogniser import Recogniser
from combo.system.system import DevSearch, Retuning, System
from combo.system.transcript_alignment import Timing
from combo.system.tuning import DevSet, Target, Tuning

if TYPE_CHECKING:
    from lhotse import MonoCut
    from lhotse.cut import Cut

log = logging.getLogger(__name__)


class Ensemble(Recogniser):
    """What all recognisers of several systems share.

    The ``members`` must have the same words and frame rate. The first gives the vocabulary and any
    grammar.
    """

    def __init__(self, members: Sequence[System]) -> None:
        super().__init__()
        self.members, self.vocabulary = list(members), members[0].vocabulary
        self._parts = nn.ModuleList(members)  # This moves them to a device with this module.
        require(
            all(member.reader == members[0].reader for member in members),
            "Systems must have the same words and frame rate to be fused.",
        )

    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        """Hold the hypotheses to the first member's grammar, if it has one."""
        return self.members[0].within_grammar(hypotheses, cuts)

    def batches(self, *_: object, **__: object) -> NoReturn:
        """Raise an error, since only a single system has batches to train on."""
        raise ComboError("A fusion has no one model to train. Fine-tune each of its members.")

    def _align(self, cuts: Sequence["MonoCut"]) -> dict[str, Timing]:
        return self.members[0]._align(cuts)

    def _adopt(self, retunings: Sequence[Retuning], dev: DevSet) -> list[Tuning]:
        """Give each member the settings that it has found, and return what they gain."""
        pairs = zip(self.members, retunings, strict=True)
        return [member.adopt(retuning, dev) for member, retuning in pairs]


@storable
class FusedSystem(Ensemble):
    """Systems that decode on their own, and the ``fusion`` that makes one output of theirs.

    The first of the ``members`` is the base of the alignment and wins ties, so put the best there.
    """

    def __init__(self, members: Sequence[System], fusion: Fusion) -> None:
        super().__init__(members)
        self.fusion = fusion

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        return self.read([member.lattices(cuts, supervision) for member in self.members], nbest)

    def read(
        self, lattices: Sequence[Mapping[str, Lattice]], nbest: int = 1
    ) -> dict[str, Hypothesis]:
        """Return the fused hypotheses by utterance id, from each member's lattices by that id."""
        return {
            name: self._fuse([by_id[name] for by_id in lattices], nbest) for name in lattices[0]
        }

    def _tune(self, dev: DevSet) -> Tuning:
        """Tune each member, and choose among the candidates of this kind of fusion."""

        def read(searches: Sequence[DevSearch]) -> dict[str, Hypothesis]:
            fused = FusedSystem([search.system for search in searches], self.fusion)
            return fused.read([search.lattices for search in searches])

        retunings = [member.search_dev(dev) for member in self.members]
        before = read([retuning.before for retuning in retunings])
        tuned = [retuning.after for retuning in retunings]
        systems, _, lattices = zip(*tuned, strict=True)
        trials = try_fusions(_candidates_like(self.fusion), systems, lattices, dev.target)
        self.fusion, _ = min(trials, key=lambda trial: trial[1])
        after = read(tuned)
        return self._tuning(dev, before, after, arguments(self.fusion), self._adopt(retunings, dev))

    def _fuse(self, lattices: Sequence[Lattice], nbest: int) -> Hypothesis:
        """Fuse one utterance. Its alternatives are the members' own sentences, rank by rank."""
        weights = [member.weights for member in self.members]
        lattices, reader = self.members[0].reader.in_words(lattices, weights)
        best = self.fusion(lattices, weights, reader)
        if nbest == 1:
            return best
        hypotheses = [
            reader.hypothesis(*pair, nbest) for pair in zip(lattices, weights, strict=True)
        ]
        lists = [(hypothesis.text, *hypothesis.alternatives) for hypothesis in hypotheses]
        return with_alternatives(best, lists, nbest)


@storable
class CrossAdapted(Ensemble):
    """Two ``members``, of which the first adapts to the words that the second has recognised.

    Any supervision that the caller gives is for the second, which decodes first.
    """

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        student, teacher = self.members
        first_pass = teacher.transcribe_cuts(cuts, supervision=supervision, find_speech=False)
        return student.transcribe_cuts(cuts, nbest, _texts(first_pass))

    def _tune(self, dev: DevSet) -> Tuning:
        """Tune the teacher, and then the student under the words of the tuned teacher."""
        student, teacher = self.members
        of_teacher = teacher.search_dev(dev)
        old_texts, new_texts = (
            _texts(teacher.within_grammar(search.hypotheses(), dev.cuts)) for search in of_teacher
        )
        of_student = student.search_dev(dev, new_texts)
        if old_texts == new_texts:
            before = of_student.before.hypotheses()
        else:
            before = student.read(student.lattices(dev.cuts, old_texts))
        members = self._adopt([of_student, of_teacher], dev)
        return self._tuning(dev, before, of_student.after.hypotheses(), {}, members)


def try_fusions(
    fusions: Sequence[Fusion],
    members: Sequence[System],
    lattices: Sequence[Mapping[str, Lattice]],
    target: Target,
    protect_cer: bool = True,
) -> list[tuple[Fusion, float]]:
    """Return the fusions among which dev may choose, each with its error rate there.

    Args:
        lattices: Each member's lattices of dev, by id.
        protect_cer: Whether to leave out any fusion with a higher CER than a member has. If that
            leaves none, votes on letters take their place, or failing those, that member's words.
    """
    weights, names = [member.weights for member in members], list(lattices[0])
    utterances = [
        members[0].reader.in_words([by_id[name] for by_id in lattices], weights) for name in names
    ]
    by_letters = replace(target, rate="cer")

    def trials_within(most_cer: float, kind: Iterable[Fusion]) -> list[tuple[Fusion, float]]:
        trials = []
        for fusion in kind:
            fused = (fusion(in_words, weights, reader) for in_words, reader in utterances)
            hypotheses = dict(zip(names, fused, strict=True))
            if by_letters.rate_of(hypotheses) <= most_cer:
                trials.append((fusion, target.rate_of(hypotheses)))
        return trials

    if not protect_cer:
        return trials_within(math.inf, fusions)
    cers = [
        by_letters.rate_of(member.read(own)) for member, own in zip(members, lattices, strict=True)
    ]
    if trials := trials_within(min(cers), fusions):
        return trials
    harm = "On dev, every setting of this fusion has a higher CER than its best member"
    untried = [vote for vote in LetterVote.candidates() if vote not in fusions]
    if trials := trials_within(min(cers), untried):
        log.info("%s, so a vote on letters takes its place.", harm)
        return trials
    log.info("%s, so it gives that member's words.", harm)
    return trials_within(math.inf, [LetterVote.of_one_member(cers.index(min(cers)), len(members))])


def with_alternatives(best: Hypothesis, lists: Iterable[Sequence[str]], nbest: int) -> Hypothesis:
    """Give a fused hypothesis up to ``nbest - 1`` of its members' sentences, rank by rank."""
    by_rank = chain.from_iterable(zip_longest(*lists))
    others = [text for text in dict.fromkeys(by_rank) if text not in (None, best.text)]
    return Hypothesis(best.words, tuple(others[: nbest - 1]))


def _texts(hypotheses: Mapping[str, Hypothesis]) -> dict[str, str]:
    return {name: hypothesis.text for name, hypothesis in hypotheses.items()}


def _candidates_like(fusion: Fusion) -> list[Fusion]:
    """Return ``fusion``, which so wins a tie, and the other candidates of its kind.

    They keep its ``system_weights`` and ``nbest``, which are a user's to set.
    """
    settings = arguments(fusion)
    kept = {name: settings[name] for name in ("system_weights", "nbest") if name in settings}
    others = [type(fusion)(**arguments(other) | kept) for other in fusion.candidates()]
    return [fusion, *(other for other in others if other != fusion)]
