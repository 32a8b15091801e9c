from dataclasses import replace

import numpy as np
import pytest

from combo.config.topology import HmmConfig, Topology
from combo.graphs.compiler import GraphCompiler, TranscriptGraphs
from combo.graphs.hmm import Hmm
from tests import tiny

WORDS = [["ab", "a"], [], ["bab", "eh", "unknown", "bab"], ["a"]]
SKIPPING = Topology([[0, 1, 2], [1, 2, 3], [2, 3]], [0, 1, 1])  # two states may end the phone


@pytest.mark.parametrize("context", [0, 1, 2])
@pytest.mark.parametrize("config", [HmmConfig(), HmmConfig(SKIPPING, tiny.ONE_STATE, 0.0, 0.7)])
def test_graphs_that_are_scored_later_are_those_that_the_compiler_gives(random, config, context):
    vocabulary, inventory = (made := tiny.compiler(random)).vocabulary, made.hmm.inventory
    hmm = Hmm.untrained(config, inventory)
    compiler = GraphCompiler(vocabulary, hmm, tiny.random_tree(hmm, context, random))
    kept = TranscriptGraphs.of(compiler, WORDS)
    for _ in range(2):
        hmm = replace(hmm, log_probabilities=-random.uniform(0.1, 2, hmm.num_transitions))
        expected = replace(compiler, hmm=hmm).training_graphs(WORDS)
        for ours, theirs in zip(kept.scored(hmm), expected, strict=True):
            assert np.array_equal(ours.arcs[:, :3], theirs.arcs[:, :3])
            for name in ("scores", "lm_scores", "words", "transitions"):
                np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
