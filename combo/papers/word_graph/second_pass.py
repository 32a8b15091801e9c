"""Several systems' word graphs as one, scored again by their acoustic models and a longer LM."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING

from combo.common.errors import require
from combo.common.modes import evaluating
from combo.common.parallel import shared_map
from combo.common.storage import fingerprint, storable
from combo.fusion.ensemble import Ensemble
from combo.papers.word_graph.segments import Judge, judged
from combo.search.lattice import Lattice, Weights
from combo.search.scorers import pair_scorers
from combo.search.whole_words import without_broken_words
from combo.search.word_graph import union
from combo.system.decoder import Decoding
from combo.system.reading import LatticeReader
from combo.system.recogniser import LatticeRecogniser
from combo.system.system import System

if TYPE_CHECKING:
    from lhotse.cut import Cut


@storable
class WordGraphSystem(Ensemble, LatticeRecogniser):
    """The members at the places ``judges`` score every arc, and their scores are averaged.

    Each counts in the units of its own LM weight. The LM is the first member's ``rescoring_lm``.
    """

    def __init__(self, members: Sequence[System], judges: Sequence[int], weights: Weights) -> None:
        super().__init__(members)
        self.judges, self.weights = list(judges), weights
        require(
            len({fingerprint(m.vocabulary, m.model.hmm.inventory) for m in members}) == 1,
            "Systems must have the same lexicon to share a word graph.",
        )

    @property
    def reader(self) -> LatticeReader:
        return self.members[0].reader

    def lattices(
        self, cuts: Iterable["Cut"], supervision: Mapping[str, str] | None = None
    ) -> dict[str, Lattice]:
        cuts = list(cuts)
        found = self.second_pass([member.decode(cuts, supervision) for member in self.members])
        return {cut.id: found[cut.id] for cut in cuts}

    def second_pass(self, decodings: Sequence[Decoding]) -> dict[str, Lattice]:
        """From each member's decoding to one lattice for each utterance."""
        first, beam = self.members[0], self.members[0].config.pruning.lattice_beam
        assert first.rescoring_lm is not None
        lm_weight = fmean(self.members[place].weights.lm_weight for place in self.judges)

        def views(place: int, index: int) -> Iterator[Judge]:
            member, batch = self.members[place], decodings[place].data[index]
            model, scale = member.model, member.config.pruning.acoustic_scale
            share = lm_weight / member.weights.lm_weight / len(self.judges)
            for decodable in model.decodables(batch):
                for score in pair_scorers(decodable):
                    yield Judge(model.hmm, model.tree, score, scale, share)

        def rescore_batch(index: int) -> dict[str, Lattice]:
            found, opinions = {}, (views(place, index) for place in self.judges)
            for utterance, *judges in zip(decodings[0].data.groups[index], *opinions, strict=True):
                lattices = [each.lattices[utterance.id] for each in decodings]
                graph, scored = without_broken_words(union(lattices), self.vocabulary), None
                if graph is not None and graph.ends.any():
                    scored = judged(graph, self.vocabulary, judges)
                lattice = first.rescored(scored or lattices[0])
                kept = lattice.within(Weights(lm_weight), beam + 1e-2)
                found[utterance.id] = lattice.subset(kept)
            return found

        with evaluating(self):
            batches = shared_map(rescore_batch, range(len(decodings[0].data)), "Second pass")
            return {name: lattice for batch in batches for name, lattice in batch.items()}
