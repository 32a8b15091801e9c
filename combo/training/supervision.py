"""What a sequence criterion compares for one batch: the reference, and its competitors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from combo.common.parallel import parallel_map
from combo.common.ragged import splits_of
from combo.common.storage import storable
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

# --- What a sequence criterion compares for one batch: the reference, and its competitors.


@storable
@dataclass(frozen=True)
class LatticeSupervision:
    """Denominator lattices that hold the reference path. Per-arc values run through them all."""

    reference: Alignment
    masked: int  # utterances that do not align, and have no lattice here
    lattices: LatticeBatch
    on_reference: np.ndarray  # bool
    frame_errors: np.ndarray  # frames in another phone than the reference's, pauses aside
    accuracies: np.ndarray  # in phones, approximately

    def scores(self, decodable: Decodable) -> Tensor:
        """The emission scores that the criterion depends on."""
        return self.lattices.cell_scores(decodable)

    def occupancy(self, weights: Tensor, threshold: float) -> Occupancy:
        """Weights in the shape of :meth:`scores` as a sparse matrix, without the smallest."""
        cells = Occupancy(*self.lattices.cells(weights.device), weights)
        return cells.where(weights.abs() > threshold)


@storable
@dataclass(frozen=True)
class GraphSupervision:
    """The reference paths alone, since the competitors are searched anew in a phone graph."""

    reference: Alignment
    masked: int
    graph_scores: np.ndarray  # of each utterance's reference in that graph; -inf if it is masked
    lengths: np.ndarray

    def scores(self, decodable: Decodable) -> Tensor:
        return decodable.scores().values

    def occupancy(self, weights: Tensor, threshold: float) -> Occupancy:
        frames, states = (weights.abs() > threshold).nonzero().unbind(1)
        return Occupancy(frames, states, weights[frames, states])


Supervision = LatticeSupervision | GraphSupervision


@dataclass(frozen=True)
class LatticeMaker:
    aligner: Aligner
    weak_lm: Grammar
    pruning: Pruning
    by_phones: bool = False  # lattices of phones under a bigram, and not of words under a unigram

    @cached_property
    def _phones(self) -> "GraphMaker":
        return GraphMaker(self.aligner, self.weak_lm)

    @cached_property
    def decoder(self) -> Decoder:
        model, vocabulary, engine = self.aligner.model, self.aligner.vocabulary, self.aligner.engine
        if self.by_phones:
            graph = self._phones.denominator()
        else:
            graph = GraphCompiler(vocabulary, model.hmm, model.tree).decoding_graph(self.weak_lm)
        config = DecodeConfig(self.pruning)
        return Decoder(model, vocabulary, graph, config, engine, by_phones=self.by_phones)

    @torch.no_grad()
    def __call__(self, batch: Batch) -> LatticeSupervision:
        aligner = self._phones.phone_aligner if self.by_phones else self.aligner
        alignments, splits = aligner.search(batch), splits_of(aligner.model.steps(batch))
        lattices, firsts, columns = [], [], [np.zeros((3, 0), np.float32)]
        for utterance, rivals in enumerate(self.decoder.decode_batch(batch)):
            if (alignment := alignments[utterance]) is None:
                continue
            reference = self.reference_lattice(*alignment)
            lattice, path = with_reference(rivals, reference)
            on_reference = np.isin(np.arange(len(lattice.lattice.arcs)), path)
            measures = compare_phones(lattice, reference.transitions, self.aligner.model.hmm)
            lattices.append(lattice)
            firsts.append(splits[utterance])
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
        """The best alignment of a transcript, with the weak LM's scores as its rivals have."""
        pruning = self.aligner.pruning
        reference = self.decoder.lattice(graph, trellis.only_best(pruning.acoustic_scale), pruning)
        if self.by_phones:
            return reference
        return replace(reference, lattice=rescore(reference.lattice, self.weak_lm))


def with_reference(
    rivals: AlignedLattice, reference: AlignedLattice
) -> tuple[AlignedLattice, np.ndarray]:
    """A lattice that holds the reference path once, and the arcs of that path."""
    lattice, words = rivals.lattice, reference.lattice
    wrong = rivals.states != reference.states[rivals.frames]
    wrong |= rivals.transitions != reference.transitions[rivals.frames]
    word = np.searchsorted(words.starts, lattice.starts).clip(max=len(words.starts) - 1)
    matches = np.bincount(rivals.arcs, wrong, len(word)) == 0
    for ours, theirs in [
        (lattice.labels, words.labels),
        (lattice.starts, words.starts),
        (lattice.ends, words.ends),
    ]:
        matches &= ours == theirs[word]
    path = best_path(lattice, matches - 1.0)
    if matches[path].all():
        return rivals, path
    if not len(rivals.states):
        return reference, np.arange(len(words.arcs))
    return rivals.beside(reference)


def compare_phones(
    aligned: AlignedLattice, reference: np.ndarray, hmm: Hmm
) -> tuple[np.ndarray, np.ndarray]:
    """Each arc's frame errors and phone accuracy, against the reference's transitions.

    The accuracy is that of Povey and Woodland, "Minimum phone error and I-smoothing for improved
    discriminative training": a phone that covers a share ``e`` of a reference phone scores
    ``2e - 1`` if it is the same and ``e - 1`` if not, whichever reference phone suits it best.
    A pause scores nothing.
    """
    table, num_arcs = hmm.transitions, len(aligned.lattice.arcs)
    phones, truth = table.phone[aligned.transitions], table.phone[reference][aligned.frames]
    counts = phones != SILENCE
    same = phones // POSITIONS == truth // POSITIONS
    errors = np.bincount(aligned.arcs, counts & ~same, num_arcs)

    enters = table.source[aligned.transitions] == OUTSIDE
    truth_enters = table.source[reference] == OUTSIDE
    truth_numbers = truth_enters.cumsum() - 1
    truth_lengths = np.bincount(truth_numbers)[truth_numbers]
    overlaps = np.flatnonzero(enters | truth_enters[aligned.frames])  # the first step of each
    shares = np.diff(overlaps, append=len(phones)) / truth_lengths[aligned.frames[overlaps]]
    candidates = shares * (1 + same[overlaps]) - 1
    scores = np.maximum.reduceat(candidates, np.flatnonzero(enters[overlaps]))
    return errors, np.bincount(aligned.arcs[enters], scores * counts[enters], num_arcs)


@dataclass(frozen=True)
class GraphMaker:
    aligner: Aligner
    weak_lm: Grammar

    @cached_property
    def _bigram(self) -> np.ndarray:
        return phone_bigram(self.weak_lm, self.aligner.vocabulary, self.aligner.model.hmm)

    @property
    def phone_aligner(self) -> Aligner:
        """Scores a transcript as the denominator does."""
        return replace(self.aligner, phone_lm=self._bigram)

    def denominator(self) -> Graph:
        model = self.aligner.model
        return GraphCompiler(self.aligner.vocabulary, model.hmm, model.tree).phone_graph(
            self._bigram
        )

    @torch.no_grad()
    def __call__(self, batch: Batch) -> GraphSupervision:
        alignments = self.phone_aligner.search(batch)
        pruning = self.aligner.pruning
        scores = [
            -np.inf if each is None else each[1].only_best(pruning.acoustic_scale).scores.sum()
            for each in alignments
        ]
        steps = self.aligner.model.steps(batch)
        reference = Alignment.from_search(alignments, splits_of(steps), pruning)
        return GraphSupervision(reference, alignments.count(None), np.array(scores), steps)


# --- Choosing among models on dev, by rescoring the lattices of the model that they started from.


@storable
@dataclass(frozen=True)
class DevLattices:
    transforms: Transforms
    batches: Sequence[LatticeBatch]

    @staticmethod
    def make(decoder: Decoder, data: Dataset) -> "DevLattices":
        """``data`` has its speakers' transforms."""

        def decode(index: int) -> LatticeBatch:
            batch = data[index]
            firsts = splits_of(decoder.model.steps(batch))[:-1].tolist()
            return LatticeBatch.of(list(decoder.decode_batch(batch)), firsts)

        return DevLattices(
            data.transforms, list(parallel_map(decode, range(len(data)), "Decoding"))
        )

    def rescored(self, model: AcousticModel, data: Dataset) -> dict[str, Lattice]:
        """The lattices, by utterance id, with the acoustic scores of ``model``."""
        data = data.adapted(self.transforms)

        def rescore(index: int) -> list[Lattice]:
            return self.batches[index].rescored(model.decodable(data[index]))

        lattices = (
            each for batch in parallel_map(rescore, range(len(data)), "Rescoring") for each in batch
        )
        return {
            utterance.id: each for utterance, each in zip(data.utterances, lattices, strict=True)
        }
