"""A system's HMMs and graphs as ``k2.Fsa``: Kaldi's topology, its H, and its HCLG.

Their input labels are tied states, counted from 0. So every arc but a final one takes a frame, even
with the label 0, and epsilons must not be removed. :func:`transducer`, :func:`symbol_table` and
:func:`require_kind` serve the lattices of ``combo.fsa`` too.
"""

from collections.abc import Sequence
from typing import TypeVar

import k2
import numpy as np
import torch

from combo.common.errors import ComboError, abridge, require
from combo.fusion.combination import Combination
from combo.fusion.systems import Ensemble
from combo.graphs.ctc import CtcHmm
from combo.graphs.fsa import FINAL, Graph, pack_arcs
from combo.graphs.hmm import OUTSIDE, Hmm, moves
from combo.graphs.vocabulary import NO_WORD, POSITIONS, SILENCE
from combo.language.words import Speller
from combo.system.recogniser import Recogniser
from combo.system.system import System

_SUFFIXES = ("_I", "_B", "_E", "_S")  # by position in the word, as Kaldi writes them

Kind = TypeVar("Kind")


def hmm(system: Recogniser, phone: str) -> k2.Fsa:
    """Return the shape of one phone's HMM, as an acceptor of its distributions with no scores.

    This is the form in which combo accepts a topology.
    """
    model = _with_hmms(system).model
    inventory = model.hmm.inventory
    require(phone in inventory, f"The system has no phone {phone}. It has {abridge(inventory)}.")
    shape = model.hmm.topology(inventory.index(phone) * POSITIONS)
    final = len(shape.successors) + 1
    # State 0 of the FSA is outside the phone, and an arc has the label of the state that it enters.
    rows = []
    for source, target in moves(shape):
        if target == OUTSIDE:
            rows.append((source + 1, final, FINAL, 0))
        else:
            rows.append((source + 1, target + 1, shape.distributions[target], 0))
    return k2.arc_sort(k2.Fsa(torch.tensor(rows, dtype=torch.int32))).to(model.device)


def topology(system: Recogniser) -> k2.Fsa:
    """Return all the HMMs in a loop, from tied states to phones: what ``k2.ctc_topo`` is to CTC.

    It knows no context, so an HMM state reads any tied state that its phone can have there.
    Scores are the scaled log probabilities of the transitions.
    """
    system = _with_hmms(system)
    hmms = system.model.hmm
    phones = np.union1d(system.vocabulary.phones, [SILENCE])
    phones = np.union1d(phones, np.flatnonzero(hmms.is_speech(np.arange(hmms.num_phones))))
    rows = []
    first_state = 1
    for phone in phones.tolist():
        rows += _loop_arcs(system, phone, first_state)
        first_state += len(hmms.topology(phone).successors)
    rows.append((0, first_state, FINAL, 0.0, FINAL))
    sources, targets, labels, scores, aux_labels = np.array(sorted(rows)).T
    arcs = pack_arcs(sources, targets, labels, scores)
    phone_symbols = symbol_table(_phone_names(hmms))
    loop = transducer(arcs, aux_labels.astype(np.int32), _state_symbols(system), phone_symbols)
    return k2.arc_sort(k2.connect(loop)).to(system.model.device)


def training_graph(system: Recogniser, transcript: str) -> k2.Fsa:
    """Return the graph from tied states to a transcript's words, in all their pronunciations.

    Pauses are optional. A word that the lexicon lacks counts as spoken noise, with a warning. The
    graph has the attributes that :func:`decoding_graph` describes.
    """
    system = require_kind(system, System, "training graph")
    require(isinstance(transcript, str), "The transcript must be one string.")
    vocabulary = system.vocabulary
    words = Speller(vocabulary.whole_words, vocabulary.spelling).words(transcript)
    vocabulary.report_unknown(words)
    return _word_transducer(system, system.compiler.training_graphs([words])[0])


def decoding_graph(system: Recogniser) -> k2.Fsa:
    """Return the graph from tied states to words that the system searches.

    Its scores include the insertion penalty, and ``lm_scores`` is the language model's part of
    them. A word's label is on its last phone, and ``begins_word`` marks its first frame.
    """
    system = require_kind(system, System, "decoding graph")
    graph = system.graph
    penalties = system.weights.insertion_penalty * system.reader.ends_word(graph.words)
    return _word_transducer(system, graph.with_scores(graph.scores - penalties))


def transducer(
    arcs: np.ndarray,
    aux_labels: np.ndarray,
    symbols: k2.SymbolTable,
    aux_symbols: k2.SymbolTable,
    **attributes: np.ndarray,
) -> k2.Fsa:
    """Return an arc-sorted FSA that shares no memory with its arguments.

    Args:
        arcs: The arcs in k2's layout, (arcs, 4).
        aux_labels: Each arc's output label. That of a final arc is replaced by -1.
        attributes: More arrays with a value for each arc, by name.
    """
    fsa = k2.Fsa(torch.tensor(arcs))
    attributes["aux_labels"] = np.where(arcs[:, 2] == FINAL, FINAL, aux_labels)
    for name, values in attributes.items():
        # These are the two types that k2's algorithms carry along.
        dtype = torch.float32 if values.dtype.kind == "f" else torch.int32
        setattr(fsa, name, torch.tensor(values, dtype=dtype))
    fsa.labels_sym, fsa.aux_labels_sym = symbols, aux_symbols
    return k2.arc_sort(fsa)


def symbol_table(names: Sequence[str]) -> k2.SymbolTable:
    """Return the table in which each name has its index as its label."""
    table = k2.SymbolTable(eps=names[0])
    for label, name in enumerate(names):
        table.add(name, label)
    return table


def require_kind(system: object, kind: type[Kind], lacking: str) -> Kind:
    """Return ``system`` if it is of the class ``kind``, and otherwise raise a ComboError.

    Args:
        lacking: What a fusion of systems has no single one of, for the message.
    """
    if isinstance(system, kind):
        return system
    name = type(system).__name__
    if isinstance(system, Ensemble | Combination):
        raise ComboError(f"A {name} has no single {lacking}. Use each of its members.")
    raise ComboError(f"A system from combo.load is needed, not a {name}.")


def _with_hmms(recogniser: Recogniser) -> System:
    system = require_kind(recogniser, System, "set of HMMs")
    require(
        not isinstance(system.model.hmm, CtcHmm),
        "A CTC model has no HMMs. Its topology is in its training and decoding graphs.",
    )
    return system


def _word_transducer(system: System, graph: Graph) -> k2.Fsa:
    begins_word = system.model.hmm.begins_word[graph.transitions] & (graph.labels != FINAL)
    symbols = _state_symbols(system), symbol_table(system.vocabulary.words)
    attributes = {"lm_scores": graph.lm_scores, "begins_word": begins_word}
    return transducer(graph.arcs, graph.words, *symbols, **attributes).to(system.model.device)


def _loop_arcs(system: System, phone: int, first: int) -> list[tuple[int, int, int, float, int]]:
    """Return one phone's arcs in the loop, as (source, target, tied state, score, phone or 0).

    Its HMM's states are numbered from ``first``. State 0 lies between phones, and an arc that may
    end its phone has a copy that leads there.
    """
    hmms, tree = system.model.hmm, system.model.tree
    shape = hmms.topology(phone)
    log_probabilities = hmms.log_probabilities[hmms.transitions.phone == phone]
    scaled = hmms.config.transition_scale * log_probabilities
    scores = dict(zip(moves(shape), scaled.tolist(), strict=True))
    rows = []
    for (source, target), score in scores.items():
        if target == OUTSIDE:
            continue
        origin, aux_label = (0, phone) if source == OUTSIDE else (first + source, NO_WORD)
        for state in tree.states_in_any_context(phone, shape.distributions[target]):
            rows.append((origin, first + target, state, score, aux_label))
            if (target, OUTSIDE) in scores:
                rows.append((origin, 0, state, score + scores[target, OUTSIDE], aux_label))
    return rows


def _state_symbols(system: System) -> k2.SymbolTable:
    inventory, bases = system.model.hmm.inventory, system.model.tree.base_phones()
    return symbol_table([f"{inventory[base]}_{state}" for state, base in enumerate(bases)])


def _phone_names(hmms: Hmm) -> list[str]:
    names = [base + suffix for base in hmms.inventory for suffix in _SUFFIXES]
    return ["<eps>", *names[1:]]  # Label 0 is BOUNDARY, which takes no frames.
