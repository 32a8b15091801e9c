"""Make up a recogniser of a realistic size, and draw transcribed frames from it.

The frames follow the recogniser's own HMMs and Gaussians, so searches prune as they do on speech.
No waveform gives those frames, so whatever reads audio is given noise of the same length.
"""

from functools import partial

import numpy as np
import torch

from combo.common.ragged import splits_of
from combo.config.decoding import DecodeConfig
from combo.config.features import FeatureConfig, MfccConfig
from combo.config.topology import HmmConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.features.dataset import Archive, Dataset, Utterance
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import FINAL, Graph
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import POSITIONS, Vocabulary, phone_inventory
from combo.language.lexicon import Pronunciation
from combo.language.ngram_estimation import estimate_ngram
from combo.search.lattice import Weights
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.training.chain_graph import chain_hmm

SAMPLE_RATE = 16_000
SUBSAMPLING = 3  # of a hybrid

_FRAMES_PER_MINUTE = 6000
_PHONES = 20  # at most
_DIMENSION = 40
_COMPONENTS = 8  # Gaussians in each tied state
_SPREAD = 0.5  # of the states' means, in standard deviations: enough to be told apart, with errors
_SPEAKER_FRAMES = 5 * _FRAMES_PER_MINUTE
_QUESTIONS = 100  # random sets of phones, about which a tree may ask


def random_system(states: int, random: np.random.Generator, is_hybrid: bool = False) -> System:
    """Return Gaussians on plain HMMs or a hybrid's, with a bigram of as many words as states."""
    phones = [f"p{number}" for number in range(min(_PHONES, states // 20))]
    lexicon = {
        f"w{number}": [Pronunciation(tuple(random.choice(phones, random.integers(2, 7)).tolist()))]
        for number in range(states)
    }
    inventory = phone_inventory(lexicon)
    vocabulary = Vocabulary.build(lexicon, inventory)
    hmm = Hmm.untrained(HmmConfig(), inventory)
    if is_hybrid:
        hmm = chain_hmm(hmm)
    tree = random_tree(hmm, states, random, sides=[-1] if is_hybrid else [-1, 1])
    text = [_sentence(list(lexicon), random) for _ in range(states)]
    grammar = Grammar.build(estimate_ngram(text, lexicon, 2), vocabulary, unknown=False)

    features = FeatureConfig(mfcc=MfccConfig(cepstra=_DIMENSION, mel_bins=_DIMENSION))
    return System(
        AcousticModel(FrontEnd(features, SAMPLE_RATE), hmm, tree, _gaussians(tree, random)),
        vocabulary,
        GraphCompiler(vocabulary, hmm, tree).decoding_graph(grammar),
        grammar.weak_unigram([vocabulary.encode(words) for words in text]),
        DecodeConfig(),
        Weights(12.0),
    )


def random_tree(hmm: Hmm, states: int, random: np.random.Generator, sides: list[int]) -> Tree:
    """Return a tree of ``states`` leaves, with random questions.

    Args:
        sides: The neighbours that it asks about: -1 is the phone before, and 1 the one after.
    """
    tree = Tree.monophone(hmm)
    nodes = tree.nodes.tolist()
    questions = (random.random((_QUESTIONS, len(hmm.inventory))) < 0.5).repeat(POSITIONS, axis=1)
    # Each split turns the earliest leaf into a question with two new leaves, and so adds a state.
    for node in range(states - len(nodes)):
        side, question = random.choice(sides), random.integers(len(questions))
        nodes[node] = [side, question, len(nodes), len(nodes) + 1]
        nodes += [[0, LEAF, 0, 0], [0, LEAF, 0, 0]]
    table = np.array(nodes)
    is_leaf = table[:, 1] == LEAF
    table[is_leaf, 2:] = np.arange(is_leaf.sum())[:, None]
    return Tree(1, tree.roots, table, questions)


@torch.no_grad()
def random_speech(
    system: System, minutes: float, random: np.random.Generator, subsampling: int = 1
) -> Dataset:
    """Return transcribed frames on the CPU, which stand where the system's features would.

    Args:
        subsampling: The frames that each step of the system's HMMs lasts.
    """
    model, words = system.model, list(system.vocabulary.whole_words)
    compiler = GraphCompiler(system.vocabulary, model.hmm, model.tree)
    utterances: list[Utterance] = []
    pieces = []
    first_gaussians = splits_of(model.gaussians.sizes)
    total = 0
    while total < minutes * _FRAMES_PER_MINUTE:
        sentence = _sentence(words, random)
        states = _random_path(compiler.training_graphs([sentence])[0], random).repeat(subsampling)
        components = random.integers(first_gaussians[states], first_gaussians[states + 1])
        means = model.gaussians.means[components]
        values = means + torch.from_numpy(random.normal(size=means.shape)).float()
        speaker = f"speaker {total // _SPEAKER_FRAMES}"
        utterances.append(Utterance(str(len(utterances)), speaker, sentence, len(states)))
        pieces.append(Frames(values, np.array([len(states)])))
        total += len(states)
    speakers = {utterance.id: utterance.speaker for utterance in utterances}
    unnormalised = FeatureConfig(normalise_by="none")
    archive = Archive.temporary(
        partial(Archive.write, pieces=pieces, speakers=speakers, config=unnormalised)
    )
    return Dataset({model.front_end.mfcc.name: archive}, utterances, torch.device("cpu"))


def noise_for(data: Dataset) -> list[torch.Tensor]:
    """Return a waveform of noise for each utterance, and as long as it."""
    random = torch.Generator().manual_seed(0)
    shift = 60 * SAMPLE_RATE // _FRAMES_PER_MINUTE
    lengths = [shift * utterance.length for utterance in data.utterances]
    return [0.1 * torch.randn(samples, generator=random) for samples in lengths]


def _gaussians(tree: Tree, random: np.random.Generator) -> GaussianMixtures:
    centres = random.normal(size=(tree.num_states, _DIMENSION)).repeat(_COMPONENTS, axis=0)
    means = torch.from_numpy(_SPREAD * random.normal(centres, 0.5))
    log_variances = torch.from_numpy(random.normal(0, 0.1, centres.shape))
    sizes = np.full(tree.num_states, _COMPONENTS)
    return GaussianMixtures(sizes, means, log_variances, torch.zeros(len(means)))


def _sentence(words: list[str], random: np.random.Generator) -> tuple[str, ...]:
    """Draw 8 to 19 words, whose frequencies follow Zipf's law."""
    ranks = len(words) ** random.random(random.integers(8, 20))
    return tuple(words[int(rank) - 1] for rank in ranks)


def _random_path(graph: Graph, random: np.random.Generator) -> np.ndarray:
    """Walk a graph, and return each frame's tied state. A loop is held for three frames or so."""
    splits, rows, state = graph.splits.tolist(), graph.arcs.tolist(), 0
    labels: list[int] = []
    while True:
        arcs = rows[splits[state] : splits[state + 1]]
        loops = [arc for arc in arcs if arc[1] == state]
        if loops and random.random() < 0.4:
            arcs = loops
        _, state, label, _ = arcs[int(random.random() * len(arcs))]
        if label == FINAL:
            return np.array(labels)
        labels.append(label)
