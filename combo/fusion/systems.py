"""Recognisers that are made of several systems.

Each saves, loads and transcribes like a single system. In a :class:`FusedSystem`, the members
decode on their own and their lattices are fused. In :class:`CrossAdapted`, one adapts to the words
of the other. The word graph paper's system is an :class:`Ensemble` too.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, zip_longest
from typing import TYPE_CHECKING, NoReturn

from torch import nn

from combo.common.errors import ComboError, require
from combo.common.storable import storable
from combo.common.storage import arguments
from combo.fusion.fusions import Fusion
from combo.scoring.hypotheses import Hypothesis
from combo.search.lattice import Lattice
from combo.system.recogniser import Recogniser
from combo.system.system import DevSearch, Retuning, System
from combo.system.transcript_alignment import Timing
from combo.system.tuning import DevSet, Tuning

if TYPE_CHECKING:
    from lhotse import MonoCut
    from lhotse.cut import Cut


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

        def read(searches: Sequence[DevSearch], fusion: Fusion) -> dict[str, Hypothesis]:
            fused = FusedSystem([search.system for search in searches], fusion)
            return fused.read([search.lattices for search in searches])

        retunings = [member.search_dev(dev) for member in self.members]
        before = read([retuning.before for retuning in retunings], self.fusion)
        tuned = [retuning.after for retuning in retunings]
        trials = ((fusion, read(tuned, fusion)) for fusion in _candidates_like(self.fusion))
        self.fusion, after = min(trials, key=lambda trial: dev.target.rate_of(trial[1]))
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
        by_rank = chain.from_iterable(zip_longest(*lists))
        others = [text for text in dict.fromkeys(by_rank) if text not in (None, best.text)]
        return Hypothesis(best.words, tuple(others[: nbest - 1]))


@storable
class CrossAdapted(Ensemble):
    """Two ``members``, of which the first adapts to the words that the second has recognised.

    Any supervision that the caller gives is for the second, which decodes first.
    """

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        student, teacher = self.members
        first_pass = teacher.transcribe_cuts(cuts, supervision=supervision)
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
