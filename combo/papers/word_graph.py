"""Several systems' word graphs as one, scored again by their acoustic models and a longer LM."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import combinations
from statistics import fmean
from typing import TYPE_CHECKING

from combo.common.device import evaluating
from combo.common.errors import require
from combo.common.parallel import shared_map
from combo.common.storage import fingerprint, storable
from combo.fusion.systems import Ensemble
from combo.papers.word_graph_rescoring import rescore_arcs, rescorers_of
from combo.scoring.errors import Mismatch, phones_of, ranked
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.search.word_lattice import without_broken_words
from combo.system.decoder import Decoding
from combo.system.reading import LatticeReader
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.system import System, single_systems

if TYPE_CHECKING:
    from lhotse.cut import Cut

# --- Several systems' word graphs as one, scored again by their acoustic models and a longer LM.


@storable
class WordGraphSystem(Ensemble, LatticeRecogniser):
    """The members at the places ``rescorers`` score every arc, and their scores are averaged.

    Each counts in the units of its own LM weight, and in proportion to its one of ``shares``, which
    are equal by default. The LM is the first member's ``rescoring_lm``.
    """

    def __init__(
        self,
        members: Sequence[System],
        rescorers: Sequence[int],
        weights: Weights,
        shares: Sequence[float] | None = None,
    ) -> None:
        super().__init__(members)
        self.rescorers, self.weights = list(rescorers), weights
        self.shares = list(shares or [1.0] * len(rescorers))
        require(
            len({fingerprint(m.vocabulary, m.model.hmm.inventory) for m in members}) == 1,
            "Systems must have the same lexicon to share a word graph.",
        )

    @property
    def reader(self) -> LatticeReader:
        return self.members[0].reader

    def engine(self) -> Engine:
        return self.members[0].engine()

    def lattices(
        self, cuts: Iterable["Cut"], supervision: Mapping[str, str] | None = None
    ) -> dict[str, Lattice]:
        cuts = list(cuts)
        found = self.second_pass([member.decode(cuts, supervision) for member in self.members])
        return {cut.id: found[cut.id] for cut in cuts}

    def second_pass(self, decodings: Sequence[Decoding]) -> dict[str, Lattice]:
        """From each member's decoding to one lattice for each utterance."""
        with evaluating(self):
            indices = range(len(decodings[0].data))
            batches = shared_map(partial(self._rescore_batch, decodings), indices, "Second pass")
            return {name: lattice for batch in batches for name, lattice in batch.items()}

    def _rescore_batch(self, decodings: Sequence[Decoding], index: int) -> dict[str, Lattice]:
        engine, first = self.engine(), self.members[0]
        assert first.rescoring_lm is not None
        lm_weight = fmean(self.members[place].weights.lm_weight for place in self.rescorers)
        by_member = []
        for place, share in zip(self.rescorers, self.shares, strict=True):
            member, batch = self.members[place], decodings[place].data[index]
            weight = lm_weight / member.weights.lm_weight * share / sum(self.shares)
            by_member.append(rescorers_of(member, batch, weight))

        names, found = [utterance.id for utterance in decodings[0].data.groups[index]], []
        for name, *rescorers in zip(names, *by_member, strict=True):
            lattices = [decoding.lattices[name] for decoding in decodings]
            graph, scored = without_broken_words(engine.union(lattices), self.vocabulary), None
            if graph is not None and graph.ends.any():
                scored = rescore_arcs(graph, self.vocabulary, rescorers)
            found.append(first.rescored(scored or lattices[0]))
        pruned = engine.pruned(found, Weights(lm_weight), first.config.pruning.lattice_beam + 1e-2)
        return dict(zip(names, pruned, strict=True))


# --- Which trained systems are worth combining.

# The paper's Figure 3: a union has so much less than the mean of its members' errors, as a share
# of it, for each point of their mismatch rate.
_GAIN_BY_MISMATCH = 0.0053


def rank_pairs(systems: Mapping[str, Recogniser], cuts: Iterable["Cut"]) -> list[Mismatch]:
    """Every pair of ``systems`` as (name, name, phoneme mismatch rate), the highest rate first.

    The cuts need no transcripts. The systems should share a phone set.
    """
    cuts, phones = list(cuts), {}
    for name, system in systems.items():
        inventory = single_systems(system)[0].model.hmm.inventory
        phones[name] = phones_of(system.transcribe_cuts(cuts), system.vocabulary, inventory)
    return ranked(phones)


def most_promising(
    errors: Mapping[str, float], mismatches: Sequence[Mismatch], size: int
) -> list[str]:
    """The ``size`` systems whose union should have the fewest errors, in the order of ``errors``.

    The highest mismatch rate alone would pick the worst system, which differs by being wrong.
    """
    rates = {frozenset([first, second]): rate for first, second, rate in mismatches}

    def expected_errors(group: Sequence[str]) -> float:
        mismatch = fmean(rates[frozenset(pair)] for pair in combinations(group, 2))
        return fmean(errors[name] for name in group) * (1 - _GAIN_BY_MISMATCH * mismatch)

    return list(min(combinations(errors, size), key=expected_errors))
