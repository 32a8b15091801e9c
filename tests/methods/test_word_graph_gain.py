import copy

import pytest
import torch

from combo.config.features import PlpConfig
from combo.config.papers import DiscreteConfig
from combo.features.frames import Splice
from combo.features.plp import Plp
from combo.papers.word_graph import Mismatch, WordGraphSystem, choose_members
from combo.papers.word_graph_discrete import discretise
from combo.system.decoder import Decoding
from combo.training.trainer import align_training_data
from tests.synthetic_experiment import SyntheticExperiment


@pytest.mark.parametrize("errs_apart", [True, False])
def test_a_union_beats_its_members_if_they_err_apart(tmp_path, random, errs_apart):
    def draw(states, mfcc):
        return {"plp": random.normal(centres[states]) if errs_apart else mfcc}

    state = random.bit_generator.state
    centres = 0.3 * random.normal(size=(50, 13))
    random.bit_generator.state = state  # so that the experiment draws the same centres
    experiment = SyntheticExperiment(tmp_path, random, 0.3, draw)
    front_end, trainer = experiment.front_end, experiment.trainer
    plp = Plp(PlpConfig(cepstra=13), front_end.config.mfcc, front_end.sample_rate)
    other = experiment.initial.replace(front_end=front_end.reading(plp).then(Splice(0)))
    aligned = align_training_data(trainer, other)
    discrete = discretise(trainer, other, aligned, DiscreteConfig(codebooks=13, entries=16))

    members = [experiment.system(model, 1.0, 3.0) for model in (experiment.initial, discrete)]
    lattices = [experiment.lattices(member) for member in members]
    alone = min(map(experiment.count, members, lattices))
    members[0].rescoring_lm = experiment.grammar
    union = WordGraphSystem(members, [0, 1], members[0].weights)
    united = union.second_pass([Decoding(experiment.dev, of_member) for of_member in lattices])
    assert (experiment.count(union, united) < 0.7 * alone) == errs_apart


def test_a_larger_share_saves_the_better_member_from_a_misleading_one(tmp_path, random):
    experiment = SyntheticExperiment(tmp_path, random, 0.5, lambda states, mfcc: {})
    misleading = copy.deepcopy(experiment.initial)
    noise = torch.from_numpy(random.normal(size=experiment.centres.shape))
    misleading.gaussians.means.data += noise
    members = [experiment.system(model, 1.0, 3.0) for model in (experiment.initial, misleading)]
    members[0].rescoring_lm = experiment.grammar
    decodings = [Decoding(experiment.dev, experiment.lattices(member)) for member in members]

    def errors(rescorers, shares):
        union = WordGraphSystem(members, rescorers, members[0].weights, shares)
        return experiment.count(union, union.second_pass(decodings))

    assert errors([0, 1], [1e6, 1]) == errors([0], None)
    assert errors([0, 1], [4, 1]) < 0.7 * errors([0, 1], None)
    assert errors([0, 1], [3, 3]) == errors([0, 1], None)


def test_the_mismatch_rate_chooses_a_partner_but_not_one_that_is_only_wrong():
    errors = {"best": 100, "twin": 100, "unlike": 102, "poor": 140}
    rates = {"best twin": 1, "best unlike": 9, "twin unlike": 8}
    rates |= {f"{name} poor": 20 for name in ("best", "twin", "unlike")}
    mismatches = [Mismatch(*pair.split(), rate) for pair, rate in rates.items()]
    assert choose_members(errors, mismatches, 2) == ["best", "unlike"]
    assert choose_members(errors, mismatches, 3) == ["best", "twin", "unlike"]
