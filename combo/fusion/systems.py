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
from combo.fusion.fusions import Fusion
from combo.scoring.hypotheses import Hypothesis
from combo.search.lattice import Lattice
from combo.system.recogniser import Recogniser
from combo.system.system import System

if TYPE_CHECKING:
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
        texts = {name: hypothesis.text for name, hypothesis in first_pass.items()}
        return student.transcribe_cuts(cuts, nbest, texts)
