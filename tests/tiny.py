"""Tiny models and graphs, and brute force over their paths, for tests to use as oracles.

In these helpers ``random`` is a NumPy generator.
"""

import numpy as np
import torch

from combo.config.topology import HmmConfig, Topology
from combo.emissions.base import Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.features.frames import Frames
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import FINAL, Graph, pack_arcs
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import Pronunciation
from combo.language.ngram import NgramModel
from combo.language.spelling import Spelling
from combo.language.subwords import JOINER, Subwords
from combo.search.lattice import Lattice

LEXICON = {
    "a": [Pronunciation(("x",))],
    "eh": [Pronunciation(("x",))],
    "ab": [Pronunciation(("x", "y")), Pronunciation(("x", "z"), 0.4)],
    "bab": [Pronunciation(("y", "x", "y"))],
}
ONE_STATE = Topology([[0, 1]], [0])
TWO_STATES = Topology([[0, 1], [1, 2]], [0, 1])


def ngram_model(order, random, words=tuple(LEXICON), density=0.4):
    """Return a model with random scores on random n-grams, whose histories are present."""

    def entry():
        return -random.uniform(0.2, 1.5), -random.uniform(0, 0.6)

    ngrams = [{(word,): entry() for word in (*words, "</s>")} | {("<s>",): (-99.0, -0.3)}]
    for _ in range(order - 1):
        longer = [(*h, w) for h in ngrams[-1] if h[-1] != "</s>" for w in (*words, "</s>")]
        ngrams.append({ngram: entry() for ngram in longer if random.random() < density})
    return NgramModel(ngrams)


def never_backing_off(model, word):
    """Return the model with a back-off weight of zero after ``word``."""
    unigrams, *longer = model.ngrams
    return NgramModel([{**unigrams, (word,): (unigrams[word,][0], -99.0)}, *longer])


def lm_score(model, words):
    """Return the natural log probability of a sentence, by the definition of back-off."""

    def conditional(ngram):
        if ngram in model.ngrams[len(ngram) - 1]:
            return model.ngrams[len(ngram) - 1][ngram][0]
        return model.ngrams[len(ngram) - 2].get(ngram[:-1], (0, 0))[1] + conditional(ngram[1:])

    tokens, order = ("<s>", *words, "</s>"), len(model.ngrams)
    ngrams = [tokens[max(0, end - order) : end] for end in range(2, len(tokens) + 1)]
    return sum(map(conditional, ngrams)) * np.log(10)


def random_tree(hmm, context, random):
    """Return a tree that asks random questions, two deep, of each distribution's context."""
    tree = Tree.monophone(hmm)
    if not context:
        return tree
    nodes, questions = tree.nodes.tolist(), random.random((8, hmm.num_phones)) < 0.5
    for node in range(3 * len(nodes)):
        offset = random.integers(-context, context + 1)
        nodes[node] = [offset, random.integers(len(questions)), len(nodes), len(nodes) + 1]
        nodes += [[0, LEAF, 0, 0], [0, LEAF, 0, 0]]
    nodes = np.array(nodes)
    is_leaf = nodes[:, 1] == LEAF
    nodes[is_leaf, 2:] = np.arange(is_leaf.sum())[:, None]
    return Tree(context, tree.roots, nodes, questions)


def compiler(random, context=1, speech=ONE_STATE, silence_probability=0.3):
    """Return a compiler for ``LEXICON``, with random transition scores and a random tree."""
    inventory = phone_inventory(LEXICON)
    hmm = Hmm.untrained(HmmConfig(speech, ONE_STATE, silence_probability, 0.7), inventory)
    hmm = Hmm(hmm.config, inventory, -random.uniform(0.1, 2, hmm.num_transitions))
    vocabulary = Vocabulary.build(LEXICON, inventory)
    return GraphCompiler(vocabulary, hmm, random_tree(hmm, context, random))


def paths(fsa, length=None, state=0):
    """Yield the arcs of every path: of ``length`` arcs and a final one, if a length is given."""
    for arc in range(fsa.splits[state], fsa.splits[state + 1]):
        if fsa.labels[arc] == FINAL:
            if not length:
                yield [arc]
        elif length != 0:
            for rest in paths(fsa, length and length - 1, fsa.targets[arc]):
                yield [arc, *rest]


def path_scores(graph, scores):
    """Return the labels and the total score of every path through these frames."""
    scored = []
    for path in paths(graph, len(scores)):
        labels = graph.labels[path[:-1]]
        scored.append((labels, graph.scores[path].sum() + scores[range(len(labels)), labels].sum()))
    return scored


def random_graph(random, states=4, labels=5):
    """Return a ring of states with self-loops, random jumps, and two ways to end."""
    arcs = [(s, random.integers(states), random.integers(labels)) for s in range(states)]
    arcs += [(s, (s + 1) % states, random.integers(labels)) for s in range(states)]
    arcs += [(s, s, random.integers(labels)) for s in range(states)]
    arcs = np.array(sorted([*arcs, (states - 1, states, FINAL), (2, states, FINAL)]))
    zeros = np.zeros(len(arcs), np.int32)
    packed = pack_arcs(*arcs.T, -random.random(len(arcs)))
    return Graph(packed, zeros, zeros, zeros.astype(np.float32))


def frames_of(*utterances):
    """Return a batch of frames from one tensor for each utterance."""
    return Frames(torch.cat(utterances), np.array([len(frames) for frames in utterances]))


def mixtures(sizes, dimension):
    """Return random Gaussian mixtures, with ``sizes`` components in each state."""
    shape = (sum(sizes), dimension)
    parameters = torch.randn(shape), 0.3 * torch.randn(shape), torch.randn(shape[0])
    return GaussianMixtures(np.array(sizes), *parameters)


def hard_occupancy(states):
    """Return the occupancy that gives each frame wholly to its state."""
    frames = torch.arange(len(states), device=states.device)
    return Occupancy(frames, states, torch.ones_like(states).float())


def lattice_of(vocabulary, *arcs):
    """Return a lattice of arcs (source, target, word, graph score, acoustic score).

    Each state is ten frames after the one before.
    """
    sources, targets, words, scores, acoustic = map(np.array, zip(*arcs, strict=True))
    numbers = {**vocabulary.numbers, "pause": 0, "end": FINAL}
    labels = np.array([numbers[word] for word in words])
    return Lattice(
        pack_arcs(sources, targets, labels, scores), 10 * sources, 10 * targets, acoustic, scores
    )


def open_vocabulary(unspaced=False):
    """Return a vocabulary with pieces of x and y. A dash in a name stands for the joiner."""
    names = [name.replace("-", JOINER) for name in ("x-", "-x-", "-x", "y-", "-y-", "-y", "xy-")]
    subwords = Subwords(["ab"], dict.fromkeys(names, -2.0), Spelling(), unspaced)
    inventory = phone_inventory(LEXICON)
    return Vocabulary.build(LEXICON, inventory, Spelling()).with_subwords(subwords, inventory)


def random_fsa(random, states=4):
    """Return arcs (source, target, word, cost) with epsilons and cycles, and their OpenFst text."""
    words = [*LEXICON, "", "", ""]
    ends = [(0, 1), *random.integers(states, size=(7, 2)).tolist()]
    arcs = [(*pair, words[random.integers(len(words))], round(random.random(), 2)) for pair in ends]
    arcs += [(0, 1, "bab", 0.5), (1, None, "", 0.3), (states - 1, None, "", 0.0)]
    lines = (
        f"{source} {cost}" if target is None else f"{source} {target} {word or '<eps>'} {cost}"
        for source, target, word, cost in arcs
    )
    return arcs, "\n".join(lines)


def accepted(arcs, longest):
    """Return the least cost of each sentence of up to ``longest`` words, by relaxing such arcs."""
    costs, pending = {(0, ()): 0.0}, [(0, ())]
    while pending:
        state, words = node = pending.pop()
        for _, target, word, cost in (arc for arc in arcs if arc[0] == state):
            end = (target, (*words, word) if word else words)
            if len(end[1]) <= longest and costs[node] + cost < costs.get(end, np.inf):
                costs[end] = costs[node] + cost
                pending.append(end)
    return {" ".join(words): cost for (state, words), cost in costs.items() if state is None}
