"""Several systems and a fusion of their outputs, as one recogniser."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, zip_longest
from typing import TYPE_CHECKING, NoReturn

from torch import nn

from combo.common.errors import ComboError, require
from combo.common.storage import storable
from combo.fusion.fusions import Fusion
from combo.scoring.hypotheses import Hypothesis
from combo.search.lattice import Lattice
from combo.system.recogniser import Recogniser
from combo.system.system import System

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- What all recognisers of several systems share.


class Ensemble(Recogniser):
    def __init__(self, members: Sequence[System]) -> None:
        super().__init__()
        self.members, self.vocabulary = list(members), members[0].vocabulary
        self._parts = nn.ModuleList(members)  # so that they move with this module
        require(
            all(member.reader == members[0].reader for member in members),
            "Systems must have the same words and frame rate to be fused.",
        )

    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        return self.members[0].within_grammar(hypotheses, cuts)

    def batches(self, *_: object, **__: object) -> NoReturn:
        raise ComboError("A fusion has no one model to train. Fine-tune each of its members.")


# --- Several systems and a fusion of their outputs, as one recogniser.


@storable
class FusedSystem(Ensemble):
    """Each of ``members`` decodes on its own. The first is the base, so put the best there."""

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
        """Each utterance's words, from each member's lattices by utterance id."""
        return {name: self._read([each[name] for each in lattices], nbest) for name in lattices[0]}

    def _read(self, lattices: Sequence[Lattice], nbest: int) -> Hypothesis:
        """The alternatives are the members' own sentences, rank by rank."""
        weights = [member.weights for member in self.members]
        lattices, reader = self.members[0].reader.in_words(lattices, weights)
        best = self.fusion(lattices, weights, reader)
        if nbest == 1:
            return best
        own = [reader.hypothesis(*pair, nbest) for pair in zip(lattices, weights, strict=True)]
        ranked = chain(*zip_longest(*((each.text, *each.alternatives) for each in own)))
        others = [text for text in dict.fromkeys(ranked) if text not in (None, best.text)]
        return Hypothesis(best.words, tuple(others[: nbest - 1]))


# --- One system adapts to the words that another recognised.


@storable
class CrossAdapted(Ensemble):
    """Of the two ``members``, the second decodes first. Any supervision is for that one."""

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        pupil, teacher = self.members
        first = teacher.transcribe_cuts(cuts, supervision=supervision)
        return pupil.transcribe_cuts(cuts, nbest, {name: each.text for name, each in first.items()})
