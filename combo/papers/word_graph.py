"""Word graph combination: several systems' lattices as one, rescored by their acoustic models.

Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs of various acoustic
models".

Systems that make different errors decode on their own. Their word graphs are united, which keeps
the times of all words, and a second pass scores the union with several acoustic models and a longer
LM. To get different errors, the paper pairs Gaussian mixtures with discrete ones. It finds that the
phoneme mismatch rate of two systems, which needs no transcripts, foretells the gain.

- This module has the combined system (section 3), and the choice of its members (section 5).
- ``word_graph_rescoring`` scores the arcs of a union with any acoustic model.
- ``word_graph_discrete`` has the discrete-mixture HMMs and their training (section 2).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import combinations
from statistics import fmean
from typing import TYPE_CHECKING, NamedTuple

from combo.common.device import evaluating
from combo.common.errors import require
from combo.common.parallel import distributed_map
from combo.common.storable import storable
from combo.common.storage import fingerprint
from combo.features.dataset import Batch, Dataset
from combo.fusion.systems import Ensemble
from combo.graphs.ctc import CtcHmm
from combo.graphs.vocabulary import POSITIONS, Vocabulary
from combo.papers.word_graph_rescoring import rescore_arcs, rescorers_of
from combo.scoring.errors import ErrorCounts, count_errors
from combo.scoring.hypotheses import Hypothesis
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights
from combo.search.word_lattice import without_broken_words
from combo.system.decoder import Decoding
from combo.system.lattice_reader import LatticeReader
from combo.system.recogniser import LatticeRecogniser, Recogniser
from combo.system.system import DevSearch, System, single_systems
from combo.system.tuning import DevSet, Tuning, search_grid, warn_if_on_edge

if TYPE_CHECKING:
    from lhotse.cut import Cut

# In the paper's Figure 3, a union has so much less than the mean of its members' errors, as a share
# of that mean, for each point of their mismatch rate.
_GAIN_BY_MISMATCH = 0.0053

Phones = Mapping[str, Sequence[str]]  # phones, by utterance id


@storable
class WordGraphSystem(Ensemble, LatticeRecogniser):
    """Systems whose word graphs are united (Eqs. 11 and 12), and then rescored.

    Args:
        members: The systems, which must share a lexicon. A CTC model needs only the same words. The
            LM of the second pass is the first one's ``rescoring_lm``, or else that of its graph.
        rescorers: The indices of the members that score every arc. Their acoustic scores are
            averaged, each in the units of its own LM weight.
        weights: The LM weight and insertion penalty for the rescored graph.
        shares: Each rescorer's weight in that average. They are equal by default.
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
        with_phones = [member for member in members if not isinstance(member.model.hmm, CtcHmm)]
        lexicons = {fingerprint(one.vocabulary, one.model.hmm.inventory) for one in with_phones}
        require(len(lexicons) <= 1, "Systems must have the same lexicon to share a word graph.")
        require(
            len({member.sample_rate for member in members}) == 1,
            "Systems must have the same sample rate to share a word graph.",
        )
        self._pronunciations = (with_phones or members)[0].vocabulary

    @property
    def reader(self) -> LatticeReader:
        return self.members[0].reader

    def engine(self) -> Engine:
        return self.members[0].engine()

    def lattices(
        self, cuts: Iterable["Cut"], supervision: Mapping[str, str] | None = None
    ) -> dict[str, Lattice]:
        """Decode with every member, and return the rescored unions by cut id."""
        cuts = list(cuts)
        lattices = self.second_pass([member.decode(cuts, supervision) for member in self.members])
        return {cut.id: lattices[cut.id] for cut in cuts}

    def second_pass(self, decodings: Sequence[Decoding]) -> dict[str, Lattice]:
        """Return the rescored union for each utterance id, from each member's first pass."""
        with evaluating(self):
            indices = range(len(decodings[0].data))
            batches = distributed_map(
                partial(self._rescore_batch, decodings), indices, "Second pass"
            )
            return {name: lattice for batch in batches for name, lattice in batch.items()}

    def _tune(self, dev: DevSet) -> Tuning:
        """Tune each member, and then the weights of their union. The shares stay as they are."""

        def united(searches: Sequence[DevSearch]) -> dict[str, Lattice]:
            systems = [search.system for search in searches]
            union = WordGraphSystem(systems, self.rescorers, self.weights, self.shares)
            return union.second_pass([search.decoding for search in searches])

        retunings = [member.search_dev(dev) for member in self.members]
        before = self.read(united([retuning.before for retuning in retunings]))
        lattices = united([retuning.after for retuning in retunings])
        self.weights, _ = search_grid(self.reader, lattices, dev.target, dev.config)
        warn_if_on_edge("Tuning the union", self.weights, dev.config)
        members = self._adopt(retunings, dev)
        return self._tuning(dev, before, self.read(lattices), asdict(self.weights), members)

    def _rescore_batch(self, decodings: Sequence[Decoding], index: int) -> dict[str, Lattice]:
        engine, first = self.engine(), self.members[0]
        # Lattices differ in where a backing off is paid, so the union needs its LM scores anew.
        lm = replace(first.rescorer, ngram=first.rescoring_lm or first.grammar)
        assert lm.ngram is not None
        names = [utterance.id for utterance in decodings[0].data.groups[index]]
        lm_weight = fmean(self.members[number].weights.lm_weight for number in self.rescorers)
        by_member = []
        for number, share in zip(self.rescorers, self.shares, strict=True):
            member, batch = self.members[number], _batch_of(decodings[number].data, names)
            weight = lm_weight / member.weights.lm_weight * share / sum(self.shares)
            by_member.append(rescorers_of(member, batch, weight))

        rescored = []
        for name, *rescorers in zip(names, *by_member, strict=True):
            lattices = [decoding.lattices[name] for decoding in decodings]
            union = without_broken_words(engine.union(lattices), self.vocabulary)
            scored = None
            if union is not None and union.ends.any():
                scored = rescore_arcs(union, self._pronunciations, rescorers)
            # If no path of the union can be scored, the first member's lattice stands in.
            rescored.append(lm.rescore(scored or lattices[0]))
        beam = first.config.pruning.lattice_beam + 1e-2
        return dict(zip(names, engine.pruned(rescored, Weights(lm_weight), beam), strict=True))


def unite_word_graphs(systems: Sequence[System]) -> WordGraphSystem:
    """Return a recogniser that unites the systems' word graphs, and rescores them with all of them.

    Args:
        systems: They must have the same words and sample rate, and any that are not CTC models the
            same lexicon. The first gives the language model. They are not copied.

    Returns:
        A recogniser whose weights are the first system's, until its ``tune`` finds better ones.

    Raises:
        ComboError: There are fewer than two systems, or they are not as above.
    """
    require(
        isinstance(systems, list | tuple)
        and len(systems) > 1
        and all(isinstance(system, System) for system in systems),
        "Give a list of two or more single systems, such as combo.load returns.",
    )
    require(
        all(system.reader == systems[0].reader for system in systems),
        "The systems must have the same words and frame rate. Make a CTC model with like=system "
        "and open_vocabulary=False.",
    )
    require(
        systems[0].rescoring_lm or systems[0].grammar,
        "The first system lacks its LM. Give it one with combo graph lm=F.",
    )
    return WordGraphSystem(systems, range(len(systems)), systems[0].weights)


def _batch_of(data: Dataset, names: Sequence[str]) -> Batch:
    """Return these utterances as a batch. Each member orders its own by its speaker clusters."""
    by_name = {utterance.id: utterance for utterance in data.subset(names).utterances}
    utterances = [by_name[name] for name in names]
    return replace(data, utterances=utterances, batch_frames=data.num_frames + 1)[0]


class Mismatch(NamedTuple):
    """The phoneme mismatch rate of two named systems."""

    first: str
    second: str
    rate: float  # percent


def rank_pairs(systems: Mapping[str, Recogniser], cuts: Iterable["Cut"]) -> list[Mismatch]:
    """Return every pair of ``systems`` as (name, name, phoneme mismatch rate), the highest first.

    The rate is the percentage of phones on which the two differ when they transcribe ``cuts``,
    which need no transcripts. The systems should share a phone set.
    """
    cuts, phones = list(cuts), {}
    for name, system in systems.items():
        require(single_systems(system), f"{name} is Whisper, which has no phones to compare.")
        inventory = single_systems(system)[0].model.hmm.inventory
        phones[name] = phones_of(system.transcribe_cuts(cuts), system.vocabulary, inventory)
    return rank_mismatches(phones)


def choose_members(
    errors: Mapping[str, float], mismatches: Sequence[Mismatch], size: int
) -> list[str]:
    """Return the ``size`` systems whose union should have the fewest errors.

    The highest mismatch rate alone would pick the worst system, which differs by being wrong.

    Args:
        errors: Each system's errors on dev, by its name. The result keeps this order.
        mismatches: The phoneme mismatch rate of every pair.
        size: The number of systems to choose.
    """
    rates = {frozenset([first, second]): rate for first, second, rate in mismatches}

    def expected_errors(group: Sequence[str]) -> float:
        mismatch = fmean(rates[frozenset(pair)] for pair in combinations(group, 2))
        return fmean(errors[name] for name in group) * (1 - _GAIN_BY_MISMATCH * mismatch)

    return list(min(combinations(errors, size), key=expected_errors))


def phones_of(
    hypotheses: Mapping[str, Hypothesis], vocabulary: Vocabulary, inventory: Sequence[str]
) -> Phones:
    """Return the phones of each hypothesis, from the first pronunciation of each of its words.

    ``inventory`` has the names of the phones, without their positions in a word.
    """
    return {
        name: [
            inventory[phone // POSITIONS]
            for word in vocabulary.encode(word.text for word in hypothesis.words)
            for phone in vocabulary.first_pronunciation(word)
        ]
        for name, hypothesis in hypotheses.items()
    }


def rank_mismatches(systems: Mapping[str, Phones]) -> list[Mismatch]:
    """Return the phoneme mismatch rate of every pair of systems, the highest first."""
    mismatches = [
        Mismatch(first, second, _mismatch_rate(systems[first], systems[second]))
        for first, second in combinations(systems, 2)
    ]
    return sorted(mismatches, key=lambda mismatch: -mismatch.rate)


def _mismatch_rate(first: Phones, second: Phones) -> float:
    """Return the percentage of phones that differ, with each side as the reference in turn."""
    total = ErrorCounts()
    for name in first:
        total += count_errors(first[name], second[name]) + count_errors(second[name], first[name])
    return total.wer
