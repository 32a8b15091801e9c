"""Compiling training and decoding graphs, all by one route: words, phones, context, HMM states.

:class:`GraphCompiler` starts from an acceptor of words, G, and applies the rest of Kaldi's HCLG by
expanding its arcs. The functions below it are those steps, in order:

- L: :func:`spell_out` lays out the pronunciations, and :func:`allow_silence` adds optional pauses.
- C: :func:`add_context` finds the neighbours of each phone, across the boundaries of words.
- H: :func:`expand_hmms` replaces each phone by its HMM, with tied states from the tree.

A decoding graph is minimised after L and after H. Epsilons are removed last. Throughout, a word's
label stays with its last phone, and each arc keeps the LM's part of its score apart.

For lattice-free MMI, the same route can start from the phones of a :func:`phone_bigram`. For a CTC
model, the topology of ``ctc.py`` takes the place of the pauses, of C and of H.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from combo.common.jit import kernel
from combo.common.ragged import expand, rows_of, splits_of, splits_of_rows
from combo.config.topology import Topology
from combo.graphs.ctc import CtcHmm, expand_ctc
from combo.graphs.fsa import (
    EPSILON,
    FINAL,
    NOWHERE,
    Acceptor,
    Graph,
    join_arcs,
    make_arcs,
    minimise,
    pack_arcs,
    remove_epsilons,
    separate,
    share_prefix,
)
from combo.graphs.grammar import Grammar, transcript_acceptor
from combo.graphs.hmm import OUTSIDE, Hmm, moves
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import BOUNDARY, NO_WORD, SILENCE, Vocabulary

_PHONE_BITS = 15  # so that a history of four phones fits in an int64

_RAREST = 1e-7  # the probability of a word that the unigram lacks


@dataclass(frozen=True)
class GraphCompiler:
    """A compiler of graphs for one lexicon, set of HMMs and tree."""

    vocabulary: Vocabulary
    hmm: Hmm
    tree: Tree

    def training_graphs(
        self, transcripts: Sequence[Sequence[str]], phone_lm: np.ndarray | None = None
    ) -> list[Graph]:
        """Return a graph of each transcript's pronunciations, all compiled in one go.

        Args:
            transcripts: The words of each utterance.
            phone_lm: A :func:`phone_bigram`. With it, a path scores as in :meth:`phone_graph`.
        """
        words = transcript_acceptor([self.vocabulary.encode(words) for words in transcripts])
        phones = add_context(self._phones(words), self._context)
        if phone_lm is not None:
            _weigh_phones(phones, phone_lm)
        if isinstance(self.hmm, CtcHmm):
            return _finished_graphs(expand_ctc(phones.as_read(), self.hmm))
        return _finished_graphs(expand_hmms(phones.acceptor, phones.windows, self.hmm, self.tree))

    def phone_graph(self, phone_lm: np.ndarray) -> Graph:
        """Return the graph of all the phone sequences that a :func:`phone_bigram` allows."""
        return self._minimal(_pad_end(_bigram_acceptor(phone_lm), self._context))

    def decoding_graph(self, grammar: Grammar) -> Graph:
        """Return the static graph of a grammar. As in Kaldi, a path may always back off."""
        return self._minimal(self._phones(_in_whole_words(grammar.acceptor(), self.vocabulary)))

    def _minimal(self, acceptor: Acceptor) -> Graph:
        """Apply C and H to an acceptor of phones, and minimise before and after."""
        if isinstance(self.hmm, CtcHmm):
            return _finished_graphs(expand_ctc(minimise(acceptor), self.hmm))[0]
        phones = add_context(minimise(acceptor), self._context)
        states = expand_hmms(phones.acceptor, phones.windows, self.hmm, self.tree)
        return _finished_graphs(minimise(states, apart=phones.origins))[0]

    @property
    def _context(self) -> int:
        # Monophones look ahead too: backing off before a word's last phone lets all the words
        # that end alike share the arcs into the next word.
        return max(1, self.tree.context)

    def _phones(self, words: Acceptor) -> Acceptor:
        """Apply L to an acceptor of words."""
        phones = spell_out(words, self.vocabulary)
        usual = self.hmm.config.silence_probability
        pauses = self.vocabulary.pause_probabilities(usual)
        if pauses is None:
            phones = allow_silence(phones, words.num_states, usual)
        else:
            phones = _allow_silence_by_word(phones, words.num_states, pauses)
        return _pad_end(phones, self._context)


class TranscriptGraphs(NamedTuple):
    """Several training graphs end to end, with the fields of :class:`Graph` and free transitions.

    Training keeps changing the HMMs' probabilities, but all else in a graph lasts as long as the
    tree does. So graphs are compiled once in this form, and :meth:`scored` for each alignment, as
    with Kaldi's ``compile-train-graphs`` and ``gmm-align-compiled``.
    """

    splits: np.ndarray  # graph -> its arcs
    arcs: np.ndarray
    words: np.ndarray
    transitions: np.ndarray
    lm_scores: np.ndarray

    @staticmethod
    def of(compiler: GraphCompiler, transcripts: Sequence[Sequence[str]]) -> "TranscriptGraphs":
        """Compile the transcripts, each of which is a sequence of words."""
        free = replace(compiler.hmm, log_probabilities=np.zeros(compiler.hmm.num_transitions))
        graphs = replace(compiler, hmm=free).training_graphs(transcripts)
        columns = (
            [getattr(graph, name) for graph in graphs] for name in TranscriptGraphs._fields[1:]
        )
        splits = splits_of([len(graph.arcs) for graph in graphs])
        return TranscriptGraphs(splits, *map(np.concatenate, columns))

    def scored(self, hmm: Hmm) -> list[Graph]:
        """Return the graphs that the compiler would give with the probabilities of ``hmm``."""
        costs = hmm.config.transition_scale * hmm.log_probabilities
        arcs = self.arcs.copy()
        _add_costs(
            self.splits,
            arcs,
            arcs.view(np.float32),
            self.transitions,
            costs,
            costs[hmm.exits],
            hmm.begins_phone,
        )
        columns = (arcs, self.words, self.transitions, self.lm_scores)
        spans = pairwise(self.splits.tolist())
        return [Graph(*(column[first:end] for column in columns)) for first, end in spans]


def _in_whole_words(words: Acceptor, vocabulary: Vocabulary) -> Acceptor:
    """Keep only the paths on which pieces add up to whole words.

    An n-gram over pieces would allow any order of them once it backs off.
    """
    if vocabulary.subwords is None:
        return words
    columns = (words.arcs["source"], words.arcs["target"], words.arcs["label"])
    allowed, sources, targets = follow_words(*columns, words.starts, vocabulary)
    arcs, states = words.arcs[allowed], np.unique([*(2 * words.starts), *targets[targets >= 0]])
    arcs["source"] = np.searchsorted(states, sources)
    arcs["target"] = np.where(arcs["label"] == FINAL, NOWHERE, np.searchsorted(states, targets))
    return Acceptor(arcs, len(states), np.searchsorted(states, 2 * words.starts))


def follow_words(
    sources: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    vocabulary: Vocabulary,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the arcs of an acceptor of units that a path can take while it spells whole words.

    Each state is split in two: ``2 * state`` lies between words, and the next one inside a word.
    Pauses and epsilons leave a path where it is, but only a script without spaces pauses inside a
    word.

    Args:
        sources, targets, labels: The columns of the arcs. A pause has the label ``NO_WORD``.
        starts: The start states.

    Returns:
        The indices of those arcs, with the new source and target of each. An arc may occur twice.
    """
    order = np.argsort(sources, kind="stable")
    size = int(max(sources.max(), targets.max())) + 1
    splits, reached = splits_of_rows(sources, size), np.zeros(2 * size, bool)
    steps, pending = [], 2 * starts
    while len(pending):
        reached[pending] = True
        chosen, arcs = expand(splits, pending // 2)
        arcs, origins = order[arcs], pending[chosen]
        label, inside = labels[arcs], origins % 2 == 1
        is_unit, unit = label > NO_WORD, label.clip(0)
        is_allowed = np.where(is_unit, inside != vocabulary.begins_word[unit], True)
        is_allowed &= ~(inside & (label == FINAL))
        is_allowed &= ~(inside & (label == NO_WORD)) | vocabulary.pauses_inside_words
        ends = 2 * targets[arcs] + np.where(is_unit, ~vocabulary.ends_word[unit], inside)
        steps.append(np.stack([arcs, origins, ends])[:, is_allowed])
        following = np.unique(ends[is_allowed & (label != FINAL)])
        pending = following[~reached[following]]
    arcs, origins, ends = np.concatenate(steps, axis=1)
    return arcs, origins, ends


def spell_out(words: Acceptor, vocabulary: Vocabulary) -> Acceptor:
    """Replace the words that leave each state by a prefix tree of their pronunciations.

    A word's label rides on its last phone. The states of ``words`` keep their numbers.
    """
    is_word = words.arcs["label"] >= 0
    parts, word_arcs = [words.arcs[~is_word]], words.arcs[is_word]
    chosen, variants = expand(vocabulary.variant_splits, word_arcs["label"])
    paths = word_arcs[chosen]  # their sources and scores move along as phones are laid down
    paths["word"] = paths["label"]
    paths["other"] = vocabulary.variant_scores[variants]
    paths["score"] += paths["other"]
    position, last = vocabulary.phone_splits[variants], vocabulary.phone_splits[variants + 1] - 1
    num_states = words.num_states
    while len(paths):
        paths["label"] = vocabulary.phones[position]
        goes_on = position < last
        parts.append(paths[~goes_on])
        paths, position, last = paths[goes_on], position[goes_on] + 1, last[goes_on]
        nodes, examples, scores = share_prefix(paths["source"], paths["label"], paths["score"])
        sources, labels = paths["source"][examples], paths["label"][examples]
        targets = num_states + np.arange(len(examples))
        parts.append(make_arcs(sources, target=targets, label=labels, score=scores))
        paths["source"] = targets[nodes]
        paths["score"] -= scores[nodes]
        num_states += len(examples)
    return Acceptor(np.concatenate(parts), num_states, words.starts)


def allow_silence(phones: Acceptor, num_junctions: int, probability: float) -> Acceptor:
    """Allow one pause at each state between words, which are the first ``num_junctions``."""
    if not probability:
        return phones
    arcs, shift = phones.arcs.copy(), phones.num_states
    # A word ends in a copy of its state. From there a path pauses, or takes the next word directly.
    arcs["target"][arcs["word"] > 0] += shift
    direct = arcs[arcs["source"] < num_junctions]
    direct["source"] += shift
    for name in ("score", "other"):
        direct[name] += math.log1p(-probability)
    junctions, score = np.arange(num_junctions), math.log(probability)
    pauses = make_arcs(junctions + shift, target=junctions, label=SILENCE, score=score, other=score)
    arcs = np.concatenate([arcs, direct, pauses])
    return Acceptor(arcs, shift + num_junctions, phones.starts + shift)


def _allow_silence_by_word(
    phones: Acceptor, num_junctions: int, probabilities: np.ndarray
) -> Acceptor:
    """Allow pauses as :func:`allow_silence` does, with a probability that depends on the word.

    ``probabilities`` is by the label of the word before. That of ``NO_WORD`` is for the start of
    the utterance.
    """
    arcs, shift = phones.arcs, phones.num_states
    starts = shift + num_junctions + np.arange(len(phones.starts))
    arcs = np.concatenate([arcs, make_arcs(starts, target=phones.starts, label=EPSILON)])
    chooses = (arcs["word"] > 0) | (arcs["source"] >= starts[0])
    chooses &= probabilities[arcs["word"]] > 0
    pausing = arcs[chooses]
    pausing["target"] += shift  # a copy of the state, which only a pause leaves
    for name in ("score", "other"):
        pausing[name] += np.log(probabilities[pausing["word"]])
        arcs[name][chooses] += np.log1p(-probabilities[pausing["word"]])
    junctions = np.arange(num_junctions)
    pauses = make_arcs(junctions + shift, target=junctions, label=SILENCE)
    return Acceptor(np.concatenate([arcs, pausing, pauses]), int(starts[-1]) + 1, starts)


def _pad_end(phones: Acceptor, count: int) -> Acceptor:
    """End every path with ``count`` boundary phones, as right context for its last ones."""
    for _ in range(count):
        arcs = phones.arcs.copy()
        ends = np.flatnonzero(arcs["label"] == FINAL)
        states = phones.num_states + np.arange(len(ends))
        arcs["target"][ends], arcs["label"][ends] = states, BOUNDARY
        arcs = np.concatenate([arcs, make_arcs(states, target=NOWHERE, label=FINAL)])
        phones = Acceptor(arcs, phones.num_states + len(ends), phones.starts)
    return phones


class PhonesInContext(NamedTuple):
    """An acceptor of phones, with the context of each arc."""

    acceptor: Acceptor  # its labels are the centres of the windows
    windows: np.ndarray  # (arcs, 2 * context + 1) phones
    origins: np.ndarray  # the state from which each state was split

    def as_read(self) -> Acceptor:
        """Return the acceptor with the phone that each arc reads, which ends its window."""
        arcs = self.acceptor.arcs.copy()
        arcs["label"] = self.windows[:, -1]
        return replace(self.acceptor, arcs=arcs)


def add_context(phones: Acceptor, context: int) -> PhonesInContext:
    """Split states by the phones that lead to them, for ``context`` phones, 1 or 2, on each side.

    An arc that read a phone then stands for the phone ``context`` places earlier, whose right
    context is known by then. A word's label waits with its last phone: it leaves on the arc just
    before the one that stands for that phone.
    """
    arcs, origins, histories = _expand_contexts(
        *phones.by_source(), phones.starts.astype(np.int64), context
    )
    shifts = _PHONE_BITS * np.arange(2 * context)[::-1]
    remembered = ((histories[:, None] >> shifts) & ((1 << _PHONE_BITS) - 1)).astype(np.int16)
    windows = np.column_stack([remembered[arcs["source"]], arcs["label"].astype(np.int16)])
    centres = np.where(windows[:, context] == BOUNDARY, EPSILON, windows[:, context])
    arcs["label"] = np.where(arcs["label"] < 0, arcs["label"], centres)
    return PhonesInContext(
        Acceptor(arcs, len(origins), np.arange(len(phones.starts))), windows, origins
    )


@kernel
def _expand_contexts(
    arcs: np.ndarray, splits: np.ndarray, starts: np.ndarray, context: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the new arcs, and each new state's old state and packed history of phones."""
    mask = (1 << 2 * context * _PHONE_BITS) - 1
    # A new state is an old one, a history, and the word that waits. Adding 0 widens to int64, so
    # that numba sees every state as the same type of tuple.
    states = [(start, BOUNDARY + 0, NO_WORD + 0) for start in starts]
    numbers = {state: number for number, state in enumerate(states)}
    result, count, source = np.empty_like(arcs), 0, 0
    while source < len(states):
        state, history, waiting = states[source]
        for arc in arcs[splits[state] : splits[state + 1]]:
            if count == len(result):
                grown = np.empty(2 * count, arcs.dtype)
                grown[:count] = result
                result = grown
            result[count] = arc
            new_arc, count = result[count], count + 1
            new_arc.source = source
            if arc.label == FINAL:
                continue
            target = (arc.target + 0, history, waiting)
            if arc.label != EPSILON:
                longer = (history << _PHONE_BITS | arc.label) & mask
                target = (arc.target + 0, longer, arc.word + 0 if context > 1 else NO_WORD)
                new_arc.word = waiting if context > 1 else arc.word
            new_arc.target = numbers.setdefault(target, len(states))
            if new_arc.target == len(states):
                states.append(target)
        source += 1
    table = np.array(states)
    return result[:count], table[:, 0], table[:, 1]


def expand_hmms(phones: Acceptor, windows: np.ndarray, hmm: Hmm, tree: Tree) -> Acceptor:
    """Replace each phone's arc by its HMM. An epsilon leaves it, with the arc's word.

    The arcs of one state differ only in right context, and share their HMM states for as long
    as their tied states agree. ``windows`` has the context of each arc, from :func:`add_context`.
    """
    labels = phones.arcs["label"]
    parts, num_states = [phones.arcs[labels < 0]], phones.num_states
    for chosen in (hmm.is_speech(labels), ~hmm.is_speech(labels) & (labels >= 0)):
        if chosen.any():
            new_parts, num_states = _expand_topology(
                phones.arcs.compress(chosen), windows[chosen], hmm, tree, num_states
            )
            parts += new_parts
    return Acceptor(join_arcs(parts), num_states, phones.starts)


def _expand_topology(
    phones: np.ndarray, windows: np.ndarray, hmm: Hmm, tree: Tree, num_states: int
) -> tuple[list[np.ndarray], int]:
    """Expand arcs of phones that have one topology, numbering new states from ``num_states``.

    Returns:
        The new arcs for each of the topology's transitions, and the new number of states.
    """
    topology = hmm.topology(phones["label"][0])
    depths = _depths(topology)
    # The arcs form a prefix tree over their tied states, with a level for each distribution.
    tied, levels, parents = [], [], phones["source"]
    for distribution in range(max(depths) + 1):
        tied.append(tree.tied_states(windows, np.full(len(phones), distribution)))
        levels.append(share_prefix(parents, tied[-1], phones["score"]))
        parents = levels[-1][0]
    first_states = num_states + np.cumsum([0, *(len(levels[depth][1]) for depth in depths)])

    def locate(state: int, arcs: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return these arcs' graph states for an HMM state, and the score paid by then."""
        nodes, _, scores = levels[depths[state]]
        return first_states[state] + nodes[arcs], scores[nodes[arcs]]

    parts = []
    for number, (source, target) in enumerate(moves(topology)):
        chosen = slice(None) if target == OUTSIDE else levels[depths[target]][1]
        arcs = phones if isinstance(chosen, slice) else phones.take(chosen)
        transitions = hmm.entries[arcs["label"]] + number
        cost = hmm.config.transition_scale * hmm.log_probabilities[transitions]
        start, paid = (arcs["source"], 0.0) if source == OUTSIDE else locate(source, chosen)
        if target == OUTSIDE:
            end, due = arcs["target"], arcs["score"]
            columns = {"label": EPSILON, "word": arcs["word"], "other": arcs["other"] + cost}
        else:
            end, due = locate(target, chosen)
            labels = tied[topology.distributions[target]][chosen]
            columns = {"label": labels, "transition": transitions, "other": cost}
        parts.append(make_arcs(start, target=end, score=due - paid + cost, **columns))
    return parts, int(first_states[-1])


def _depths(topology: Topology) -> list[int]:
    """Return, for each HMM state, the highest distribution that a path may have used by then."""
    depths = list(topology.distributions)
    for _ in depths:
        for source, target in moves(topology):
            if OUTSIDE not in (source, target):
                depths[target] = max(depths[target], depths[source])
    return depths


def _finished_graphs(acceptor: Acceptor) -> list[Graph]:
    """Remove the epsilons, and return a graph for each start state."""
    return [
        Graph(
            pack_arcs(arcs["source"], arcs["target"], arcs["label"], arcs["score"]),
            np.ascontiguousarray(arcs["word"]),
            np.ascontiguousarray(arcs["transition"]),
            arcs["score"] - arcs["other"],
        )
        for arcs in separate(remove_epsilons(acceptor))
    ]


def phone_bigram(unigram: Grammar, vocabulary: Vocabulary, hmm: Hmm) -> np.ndarray:
    """Return the bigram of the phones in endless text from a word unigram, with pauses.

    It allows every transcript that the vocabulary can spell, as lattice-free MMI needs.

    Returns:
        Log probabilities, (previous phone, next phone), or minus infinity. Row ``BOUNDARY`` starts
        an utterance, and column ``BOUNDARY`` ends it.
    """
    shares, is_word = np.full(len(vocabulary.words), _RAREST), unigram.labels >= 0
    shares[unigram.labels[is_word]] = np.exp(unigram.scores[is_word])
    sentences = np.exp(unigram.scores[~is_word]).sum()
    words, variant_shares = rows_of(vocabulary.variant_splits), np.exp(vocabulary.variant_scores)
    variant_shares *= shares[words] / np.bincount(words, variant_shares)[words]

    phones, splits = vocabulary.phones, vocabulary.phone_splits
    phone_variants = rows_of(splits)
    inside = np.flatnonzero(phone_variants[:-1] == phone_variants[1:])
    counts = np.zeros((hmm.num_phones, hmm.num_phones))
    np.add.at(counts, (phones[inside], phones[inside + 1]), variant_shares[phone_variants[inside]])
    firsts, lasts = (
        np.bincount(phones[positions], variant_shares, len(counts))
        for positions in (splits[:-1], splits[1:] - 1)
    )
    firsts[BOUNDARY] = lasts[BOUNDARY] = sentences
    pause = hmm.config.silence_probability
    counts += (1 - pause) * np.outer(lasts, firsts) / firsts.sum()
    counts[:, SILENCE] += pause * lasts
    counts[SILENCE] += pause * firsts
    counts[BOUNDARY, BOUNDARY] = 0
    with np.errstate(divide="ignore"):
        return np.log(counts / counts.sum(1, keepdims=True).clip(1e-300))


def _bigram_acceptor(bigram: np.ndarray) -> Acceptor:
    """Return the acceptor of a phone bigram, whose state is the last phone that was read."""
    previous, phones = np.nonzero(np.isfinite(bigram))
    ends = phones == BOUNDARY
    targets, labels = np.where(ends, NOWHERE, phones), np.where(ends, FINAL, phones)
    arcs = make_arcs(previous, target=targets, label=labels, score=bigram[previous, phones])
    return Acceptor(arcs, len(bigram), np.array([BOUNDARY]))


def _weigh_phones(phones: PhonesInContext, bigram: np.ndarray) -> None:
    """Replace the scores of transcripts' phones by the bigram's."""
    arcs, (previous, read) = phones.acceptor.arcs, phones.windows[:, -2:].T
    is_phone = (read >= 0) & ((read != BOUNDARY) | (previous != BOUNDARY))
    arcs["score"], arcs["other"] = np.where(is_phone, bigram[previous, read], 0), 0


@kernel
def _add_costs(
    splits: np.ndarray,
    arcs: np.ndarray,
    scores: np.ndarray,
    transitions: np.ndarray,
    costs: np.ndarray,
    exit_costs: np.ndarray,
    begins_phone: np.ndarray,
) -> None:
    """Add to each arc the score of its own transition, and of the exit from any phone it leaves.

    ``scores`` is ``arcs`` viewed as floats. ``exit_costs`` are by the transition that led to a
    state.
    """
    for graph in range(len(splits) - 1):
        graph_arcs = range(splits[graph], splits[graph + 1])
        leaving = np.zeros(len(graph_arcs) + 1)  # by state. The start is in no phone
        for arc in graph_arcs:
            if arcs[arc, 2] != FINAL:
                leaving[arcs[arc, 1]] = exit_costs[transitions[arc]]
        for arc in graph_arcs:
            is_final, transition = arcs[arc, 2] == FINAL, transitions[arc]
            cost = 0.0 if is_final else costs[transition]
            if is_final or begins_phone[transition]:
                cost += leaving[arcs[arc, 0]]
            scores[arc, 3] += cost
