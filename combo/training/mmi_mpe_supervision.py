"""What a sequence criterion compares in one batch: the reference, and its competitors.

:class:`LatticeMaker` decodes the training speech with a weak LM, as Kaldi's ``make_denlats.sh``
does, and makes sure that each lattice holds the reference. :class:`GraphMaker` serves lattice-free
MMI, which needs only the reference and one denominator graph. :class:`DevLattices` scores the
iterations of such training on dev without decoding again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from combo.common.parallel import parallel_map
from combo.common.ragged import splits_of
from combo.common.storable import storable
from combo.config.decoding import DecodeConfig, Pruning
from combo.emissions.base import Decodable, Occupancy
from combo.features.dataset import Batch, Dataset, Transforms
from combo.graphs.compiler import GraphCompiler, phone_bigram
from combo.graphs.fsa import Graph
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import OUTSIDE, Hmm
from combo.graphs.vocabulary import POSITIONS, SILENCE
from combo.search.lattice import AlignedLattice, Lattice, LatticeBatch, Trellis, best_path
from combo.search.rescoring import rescore
from combo.system.aligner import Aligner
from combo.system.alignment import Alignment
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel


@storable
@dataclass(frozen=True)
class LatticeSupervision:
    """A batch's denominator lattices, each of which holds its reference path.

    The arrays have a value for each arc, through all the lattices.

    Attributes:
        reference: The alignment of the transcripts.
        masked: The number of utterances that do not align, and so have no lattice here.
        on_reference: Whether the arc is on the reference path.
        frame_errors: Its frames that are in another phone than the reference's, pauses aside.
        accuracies: Its approximate accuracy, in phones.
    """

    reference: Alignment
    masked: int
    lattices: LatticeBatch
    on_reference: np.ndarray
    frame_errors: np.ndarray
    accuracies: np.ndarray

    def scores(self, decodable: Decodable) -> Tensor:
        """Return the score of each pair of a frame and a tied state that the lattices hold."""
        return self.lattices.cell_scores(decodable)

    def occupancy(self, weights: Tensor, threshold: float) -> Occupancy:
        """Turn weights shaped like :meth:`scores` into a sparse matrix, without the smallest."""
        cells = Occupancy(*self.lattices.cells(weights.device), weights)
        return cells.where(weights.abs() > threshold)


@storable
@dataclass(frozen=True)
class GraphSupervision:
    """A batch's reference paths alone, since the competitors are searched anew in a phone graph.

    Attributes:
        reference: The alignment of the transcripts.
        masked: The number of utterances that do not align.
        graph_scores: The score of each reference path in that graph, or -inf if it is masked.
        lengths: The steps in each utterance.
    """

    reference: Alignment
    masked: int
    graph_scores: np.ndarray
    lengths: np.ndarray

    def scores(self, decodable: Decodable) -> Tensor:
        """Return the scores of all tied states, (steps, tied states)."""
        return decodable.scores().values

    def occupancy(self, weights: Tensor, threshold: float) -> Occupancy:
        """Turn weights shaped like :meth:`scores` into a sparse matrix, without the smallest."""
        frames, states = (weights.abs() > threshold).nonzero().unbind(1)
        return Occupancy(frames, states, weights[frames, states])


Supervision = LatticeSupervision | GraphSupervision


@dataclass(frozen=True)
class LatticeMaker:
    """A function from a batch to its :class:`LatticeSupervision`.

    Attributes:
        aligner: It aligns the transcripts, and its model decodes the competitors.
        weak_lm: A unigram of words, under which many competitors survive.
        pruning: The beams of the search for competitors.
        by_phones: Whether the lattices are of phones under a bigram, and not of words.
    """

    aligner: Aligner
    weak_lm: Grammar
    pruning: Pruning
    by_phones: bool = False

    @cached_property
    def _phones(self) -> "GraphMaker":
        return GraphMaker(self.aligner, self.weak_lm)

    @cached_property
    def decoder(self) -> Decoder:
        """Return the decoder of the competitors, whose graph is compiled on first use."""
        model, vocabulary, engine = self.aligner.model, self.aligner.vocabulary, self.aligner.engine
        if self.by_phones:
            graph = self._phones.denominator()
        else:
            graph = GraphCompiler(vocabulary, model.hmm, model.tree).decoding_graph(self.weak_lm)
        config = DecodeConfig(self.pruning)
        return Decoder(model, vocabulary, graph, config, engine, by_phones=self.by_phones)

    @torch.no_grad()
    def __call__(self, batch: Batch) -> LatticeSupervision:
        """Align and decode a batch, and compare each competitor with the reference."""
        aligner = self._phones.phone_aligner if self.by_phones else self.aligner
        alignments, splits = aligner.search(batch), splits_of(aligner.model.steps(batch))
        lattices, firsts, columns = [], [], [np.zeros((3, 0), np.float32)]
        for index, competitors in enumerate(self.decoder.decode_batch(batch)):
            alignment = alignments[index]
            if alignment is None:
                continue
            reference = self.reference_lattice(*alignment)
            lattice, path = with_reference(competitors, reference)
            on_reference = np.isin(np.arange(len(lattice.lattice.arcs)), path)
            measures = compare_phones(lattice, reference.transitions, self.aligner.model.hmm)
            lattices.append(lattice)
            firsts.append(splits[index])
            columns.append(np.array([on_reference, *measures], np.float32))
        on_reference, errors, accuracies = np.concatenate(columns, axis=1)
        return LatticeSupervision(
            Alignment.from_search(alignments, splits, self.aligner.pruning),
            len(alignments) - len(lattices),
            LatticeBatch.of(lattices, firsts),
            on_reference > 0,
            errors,
            accuracies,
        )

    def reference_lattice(self, graph: Graph, trellis: Trellis) -> AlignedLattice:
        """Return a transcript's best alignment as a lattice, with LM scores as competitors have."""
        pruning = self.aligner.pruning
        reference = self.decoder.lattice(graph, trellis.only_best(pruning.acoustic_scale), pruning)
        if self.by_phones:
            return reference
        return replace(reference, lattice=rescore(reference.lattice, self.weak_lm))


def with_reference(
    competitors: AlignedLattice, reference: AlignedLattice
) -> tuple[AlignedLattice, np.ndarray]:
    """Return a lattice that holds the reference path exactly once, and the arcs of that path.

    The path is added beside the competitors unless they have it already, with the same words, times
    and states.
    """
    lattice, words = competitors.lattice, reference.lattice
    wrong = competitors.states != reference.states[competitors.frames]
    wrong |= competitors.transitions != reference.transitions[competitors.frames]
    reference_arc = np.searchsorted(words.starts, lattice.starts).clip(max=len(words.starts) - 1)
    matches = np.bincount(competitors.arcs, wrong, len(reference_arc)) == 0
    for ours, theirs in [
        (lattice.labels, words.labels),
        (lattice.starts, words.starts),
        (lattice.ends, words.ends),
    ]:
        matches &= ours == theirs[reference_arc]
    path = best_path(lattice, matches - 1.0)  # with the fewest arcs that do not match
    if matches[path].all():
        return competitors, path
    if not len(competitors.states):
        return reference, np.arange(len(words.arcs))
    return competitors.beside(reference)


def compare_phones(
    aligned: AlignedLattice, reference: np.ndarray, hmm: Hmm
) -> tuple[np.ndarray, np.ndarray]:
    """Return each arc's frame errors and phone accuracy.

    The accuracy is that of Povey and Woodland, "Minimum phone error and I-smoothing for improved
    discriminative training": a phone that covers a share ``e`` of a reference phone scores ``2e -
    1`` if it is the same and ``e - 1`` if not, whichever reference phone suits it best. A pause
    scores nothing.

    Args:
        reference: The reference's transition at each frame.
    """
    table, num_arcs = hmm.transitions, len(aligned.lattice.arcs)
    phones, truth = table.phone[aligned.transitions], table.phone[reference][aligned.frames]
    is_counted = phones != SILENCE
    same = phones // POSITIONS == truth // POSITIONS
    errors = np.bincount(aligned.arcs, is_counted & ~same, num_arcs)

    enters = table.source[aligned.transitions] == OUTSIDE
    truth_enters = table.source[reference] == OUTSIDE
    truth_numbers = truth_enters.cumsum() - 1
    truth_lengths = np.bincount(truth_numbers)[truth_numbers]
    overlaps = np.flatnonzero(enters | truth_enters[aligned.frames])  # the first step of each
    shares = np.diff(overlaps, append=len(phones)) / truth_lengths[aligned.frames[overlaps]]
    candidates = shares * (1 + same[overlaps]) - 1
    scores = np.maximum.reduceat(candidates, np.flatnonzero(enters[overlaps]))
    return errors, np.bincount(aligned.arcs[enters], scores * is_counted[enters], num_arcs)


@dataclass(frozen=True)
class GraphMaker:
    """A function from a batch to its :class:`GraphSupervision`, and the maker of the denominator.

    Attributes:
        aligner: It aligns the transcripts.
        weak_lm: A unigram of words, from whose pronunciations the phone bigram is estimated.
    """

    aligner: Aligner
    weak_lm: Grammar

    @cached_property
    def _bigram(self) -> np.ndarray:
        return phone_bigram(self.weak_lm, self.aligner.vocabulary, self.aligner.model.hmm)

    @property
    def phone_aligner(self) -> Aligner:
        """Return an aligner that scores a transcript as the denominator does."""
        return replace(self.aligner, phone_lm=self._bigram)

    def denominator(self) -> Graph:
        """Compile the graph of all phone sequences, under the bigram."""
        model = self.aligner.model
        compiler = GraphCompiler(self.aligner.vocabulary, model.hmm, model.tree)
        return compiler.phone_graph(self._bigram)

    @torch.no_grad()
    def __call__(self, batch: Batch) -> GraphSupervision:
        """Align a batch, and score each reference path under the bigram."""
        alignments = self.phone_aligner.search(batch)
        pruning = self.aligner.pruning
        scores = []
        for result in alignments:
            if result is None:
                scores.append(-np.inf)
            else:
                _, trellis = result
                scores.append(trellis.only_best(pruning.acoustic_scale).scores.sum())
        steps = self.aligner.model.steps(batch)
        reference = Alignment.from_search(alignments, splits_of(steps), pruning)
        return GraphSupervision(reference, alignments.count(None), np.array(scores), steps)


@storable
@dataclass(frozen=True)
class DevLattices:
    """One model's lattices of dev, to rescore with each of the models trained from it."""

    transforms: Transforms
    batches: Sequence[LatticeBatch]

    @staticmethod
    def make(decoder: Decoder, data: Dataset) -> "DevLattices":
        """Decode ``data``, which must have its speakers' transforms."""

        def decode(index: int) -> LatticeBatch:
            batch = data[index]
            firsts = splits_of(decoder.model.steps(batch))[:-1].tolist()
            return LatticeBatch.of(list(decoder.decode_batch(batch)), firsts)

        batches = list(parallel_map(decode, range(len(data)), "Decoding"))
        return DevLattices(data.transforms, batches)

    def rescored(self, model: AcousticModel, data: Dataset) -> dict[str, Lattice]:
        """Return the lattices, by utterance id, with the acoustic scores of ``model``."""
        data = data.adapted(self.transforms)

        def rescore(index: int) -> list[Lattice]:
            return self.batches[index].rescored(model.decodable(data[index]))

        batches = parallel_map(rescore, range(len(data)), "Rescoring")
        lattices = (lattice for batch in batches for lattice in batch)
        ids = (utterance.id for utterance in data.utterances)
        return dict(zip(ids, lattices, strict=True))
