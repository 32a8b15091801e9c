"""An experiment on frames that are drawn at random, so that a test decides what a feature tells."""

from functools import partial

import numpy as np
import torch

from combo.config.decoding import DecodeConfig, Pruning, SearchConfig
from combo.config.features import FeatureConfig
from combo.config.topology import HmmConfig
from combo.config.training import ExperimentConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.experiment.experiment import Experiment
from combo.features.dataset import Archive, Dataset, Utterance
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar
from combo.graphs.hmm import Hmm
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import Pronunciation
from combo.language.ngram_estimation import estimate_ngram
from combo.scoring.errors import score
from combo.search.lattice import Weights
from combo.search.native_engine import NativeEngine
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel
from combo.system.system import System
from combo.training.trainer import Trainer
from tests import tiny

LEXICON = {c + v: [Pronunciation((c, v))] for c in "ptks" for v in "aiu"}
WORDS = tuple(LEXICON)


class SyntheticExperiment:
    """A stand-in for an ``Experiment`` with ``init``. It has no cache, and no test split."""

    def __init__(self, out, random, spread, draw):
        """``spread`` is that of the states' MFCC. ``draw`` gives other features from the states."""
        self.out, self.config, self.random = out, ExperimentConfig(str(out)), random
        self.front_end = FrontEnd(FeatureConfig(), 8000)
        inventory = phone_inventory(LEXICON)
        self.hmm = Hmm.untrained(HmmConfig(tiny.TWO_STATES, tiny.ONE_STATE), inventory)
        self.tree, self.vocabulary = Tree.monophone(self.hmm), Vocabulary.build(LEXICON, inventory)
        self.centres = spread * random.normal(size=(self.tree.num_states, 13))
        means = torch.from_numpy(self.centres)
        sizes, zeros = np.ones(len(means), np.int64), torch.zeros_like(means)
        gaussians = GaussianMixtures(sizes, means, zeros, zeros[:, 0])
        self.initial = AcousticModel(self.front_end, self.hmm, self.tree, gaussians)
        train, self.dev = (self._speech(count, draw) for count in (80, 40))
        parts = (self.vocabulary, inventory, NativeEngine(), self.config.training)
        self.trainer = Trainer(train, self.front_end, *parts, seed=0)
        self.grammar = Grammar.build(
            estimate_ngram([u.words for u in train.utterances], LEXICON, 1), self.vocabulary
        )
        self.errors = {}

    def train(self, name, stage, *inputs, **named_inputs):
        return stage(self.trainer, *inputs, **named_inputs)

    align = Experiment.align

    def log_curves(self, name, curves):
        """Drop the curves, as there is no TensorBoard log."""

    def trainer_for(self, *readers):
        return self.trainer

    def evaluate(self, name, model):
        systems = [self.system(model, weight) for weight in (1.0, 3.0)]
        self.errors[name] = min(self.count(system, self.lattices(system)) for system in systems)

    def system(self, model, lm_weight, lattice_beam=1.0):
        graph = GraphCompiler(self.vocabulary, model.hmm, model.tree).decoding_graph(self.grammar)
        decode = DecodeConfig(Pruning(lattice_beam=lattice_beam, acoustic_scale=1 / lm_weight))
        system = System(model, self.vocabulary, graph, self.grammar, decode, Weights(lm_weight))
        system.search = SearchConfig("native")
        return system

    @torch.no_grad()
    def lattices(self, system):
        parts = (self.vocabulary, system.graph, system.config, NativeEngine())
        return Decoder(system.model, *parts).lattices(self.dev)

    def count(self, system, lattices):
        """Return the errors on dev."""
        words = {key: hypothesis.text.split() for key, hypothesis in system.read(lattices).items()}
        return score(
            {utterance.id: utterance.words for utterance in self.dev.utterances}, words
        ).errors

    def best(self, names):
        return min(names, key=self.errors.get)

    def headline(self, method, baseline, results):
        self.gain = 100 * (1 - self.errors[self.best(results)] / self.errors[baseline])

    def _speech(self, count, draw):
        utterances, pieces, table = [], {}, self.hmm.transitions
        for number in range(count):
            words = tuple(self.random.choice(WORDS, 6).tolist())
            spelt = map(self.vocabulary.first_pronunciation, self.vocabulary.encode(words))
            phones = [phone for word in spelt for phone in word]
            taken = self.hmm.equal_alignment(phones, 6 * len(phones) + 6)
            states = self.tree.tied_states(table.phone[taken, None], table.distribution[taken])
            utterances.append(Utterance(str(number), "speaker", words, len(states)))
            mfcc = self.random.normal(self.centres[states])
            for name, values in {"mfcc": mfcc, **draw(states, mfcc)}.items():
                frames = Frames(torch.from_numpy(values).float(), np.array([len(states)]))
                pieces.setdefault(name, []).append(frames)
        speakers = {utterance.id: utterance.speaker for utterance in utterances}
        write = partial(Archive.write, speakers=speakers, config=FeatureConfig(normalise_by="none"))
        archives = {
            name: Archive.temporary(partial(write, pieces=of_feature))
            for name, of_feature in pieces.items()
        }
        return Dataset(archives, utterances, torch.device("cpu"))
