"""Time the parts of one update of method=hybrid, at the sizes that a corpus's text calls for.

python scripts/benchmark_hybrid.py ROOT [--device cuda]

The phones are those of the transcripts' first pronunciations, and the frames are random.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from combo.config.chain import ChainTrainerConfig, LossConfig, TdnnConfig, usual_states
from combo.config.corpus import CorpusConfig
from combo.config.features import FeatureConfig
from combo.config.topology import HmmConfig
from combo.corpus.loading import Corpus, load_corpus
from combo.emissions.tdnn import FactorisedTdnn
from combo.experiment.results import references
from combo.features.front_end import FrontEnd
from combo.graphs.hmm import Hmm
from combo.graphs.tree import LEAF, Tree
from combo.graphs.vocabulary import SILENCE, Vocabulary, phone_inventory
from combo.system.model import AcousticModel
from combo.training.chain_graph import chain_hmm, denominator_graph
from combo.training.chain_loss import Denominator, Numerators, Reference, chain_losses
from combo.training.chain_updater import ChainUpdater

# These make a batch of 50 seconds, of adapted frames and a filterbank.
_CHUNKS, _STEPS, _INPUTS = 22, 76, 80
_PHONE_FRAMES = 9
_PAUSE_PROBABILITY = 0.12  # A pause follows a word so often.
_REPEATS = 7


def phone_sequences(corpus: Corpus, random: np.random.Generator) -> list[np.ndarray]:
    """Return the phones of each training transcript, with pauses at random."""
    vocabulary, sequences = Vocabulary.build(corpus.lexicon, phone_inventory(corpus.lexicon)), []
    for words in references(corpus.train).values():
        phones = [SILENCE]
        for word in vocabulary.encode(words):
            phones.extend(vocabulary.first_pronunciation(word))
            if random.random() < _PAUSE_PROBABILITY:
                phones.append(SILENCE)
        sequences.append(np.array(phones))
    return sequences


def least_seconds(parts: dict[str, Callable[[], object]], device: torch.device) -> dict[str, float]:
    """Return each part's least time: of the CPU, or on a GPU of the clock.

    The parts take turns, so that they share any noise.
    """
    clock = time.process_time if device.type == "cpu" else time.perf_counter
    least = dict.fromkeys(parts, np.inf)
    for name, part in [*parts.items()] * _REPEATS:
        start = clock()
        part()
        if device.type == "cuda":
            torch.cuda.synchronize()
        least[name] = min(least[name], clock() - start)
    return least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root")
    parser.add_argument("--device", default="cpu", type=torch.device)
    settings, random, config = parser.parse_args(), np.random.default_rng(0), LossConfig()
    corpus, device = load_corpus(CorpusConfig("folder", settings.root)), settings.device
    hours = sum(cut.duration for cut in corpus.train) / 3600
    sequences = phone_sequences(corpus, random)
    hmm = chain_hmm(Hmm.untrained(HmmConfig(), phone_inventory(corpus.lexicon)))
    states, tree = usual_states(hours), Tree.monophone(hmm)
    graph, paths = denominator_graph(sequences, tree, config.histories)
    graph = replace(graph, tied_states=random.integers(states, size=graph.tied_states.shape))
    tree = replace(tree, nodes=np.array([(0, LEAF, state, state) for state in range(states)]))
    longest = sorted(paths, key=len)[-_CHUNKS:]
    spoken = [
        Reference.of(graph, path, _PHONE_FRAMES * np.arange(len(path)), 5) for path in longest
    ]
    times = np.tile(3 * np.arange(_STEPS + 1), (_CHUNKS, 1))
    denominator = Denominator(graph, states, config.leak, device)

    network = FactorisedTdnn(_INPUTS, states, **TdnnConfig().arguments(hours))
    model = AcousticModel(FrontEnd(FeatureConfig(), 16000), hmm, tree, network).to(device)
    updater = ChainUpdater(model, ChainTrainerConfig(learning_rate=1e-3), updates=1000)
    frames = torch.randn(_CHUNKS, 3 * _STEPS, _INPUTS, device=device)
    outputs = [
        torch.randn(_CHUNKS, _STEPS, states, device=device).requires_grad_() for _ in range(2)
    ]

    def loss(scores: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
        numerators = Numerators.of(graph, spoken, times, device)
        return chain_losses(scores, logits, numerators, denominator, config).total

    def update() -> None:
        updater.backward(loss(*updater.outputs(frames)))
        updater.step()

    # A weight is multiplied and added once forward and twice backward; in the first layer, once.
    weights = sum(matrix.numel() for matrix in network.parameters() if matrix.dim() == 2)
    products = 3 * (weights + network.output.weight.numel()) - network.first.weight.numel()
    square = torch.randn(1024, 1024, device=device)
    parts = {
        "network": lambda: torch.autograd.backward(updater.outputs(frames), outputs),
        "criterion": lambda: loss(*outputs).backward(),
        "whole update": update,
        "bare product": lambda: square @ square,
    }
    seconds = least_seconds(parts, device)
    bare = 2 * 1024**3 / seconds.pop("bare product") / 1e9
    achieved = 2 * products * _CHUNKS * _STEPS / seconds["network"] / 1e9
    print(f"{weights:,} weights, {states} tied states; {len(graph.initial):,} states and", end=" ")
    print(f"{len(graph.sources):,} arcs in the denominator")
    for name, part_seconds in seconds.items():
        print(f"{name}: {1000 * part_seconds:.0f} ms")
    print(
        f"The network runs at {achieved:.0f} GFLOPS, "
        f"{achieved / bare:.0%} of the bare product's {bare:.0f}."
    )


if __name__ == "__main__":
    main()
