from dataclasses import replace
from functools import partial

import numpy as np
import torch

from combo.config.papers import SpifConfig, ThetaConfig
from combo.config.training import Schedule
from combo.features.dataset import Archive
from combo.features.extraction import derive
from combo.features.frames import Frames
from combo.papers.exponential import Dirichlet, add_posteriors, frame_accuracy, with_tied_theta
from combo.papers.exponential_spif import LatticeSpifPosteriors, collect_pools
from combo.system.first_pass import FirstPass
from combo.system.mllr import Mllr
from combo.training.gmm_stages import with_mllr
from combo.training.trainer import align_training_data
from tests.synthetic_experiment import SyntheticExperiment


def add_feature(experiment, feature):
    def extended(data):
        archive = Archive.temporary(partial(derive, data=data, feature=feature))
        return data.with_archives({feature.name: archive})

    experiment.trainer = replace(experiment.trainer, data=extended(experiment.trainer.data))
    experiment.dev = extended(experiment.dev)


def test_exemplars_tell_apart_what_diagonal_gaussians_cannot(tmp_path, random):
    signs = random.choice([-1, 1], (50, 13))

    def draw(states, mfcc):
        """Each state's values move together in a way of their own."""
        return {"mfcc": mfcc + signs[states] * random.normal(size=(len(states), 1))}

    experiment = SyntheticExperiment(tmp_path, random, 0.45, draw)
    trainer = experiment.trainer
    fit = trainer.align(experiment.initial, trainer.data)
    base = trainer.run_em(fit, Schedule(iterations=2), gaussians=1).model
    first_pass = FirstPass(experiment.system(base, lm_weight=3.0, lattice_beam=6.0))
    add_feature(experiment, first_pass)
    model = first_pass.as_model()
    aligned = align_training_data(experiment.trainer, model)
    mllr = with_mllr(model, 1).adaptation(Mllr)
    pools = collect_pools(experiment.trainer, model, aligned, 1e-3, SpifConfig(splice=0))
    spif = LatticeSpifPosteriors(first_pass, mllr, first_pass.system.config.pruning, pools)
    add_feature(experiment, spif)
    posteriors, family = model.front_end.reading(spif), Dirichlet(spif.dimension, 0.0, 4.0)
    both = add_posteriors(experiment.trainer, model, aligned, posteriors, family, ThetaConfig())
    experiment.evaluate("base", model)
    experiment.evaluate("spif", both)
    experiment.headline("exponential", "base", ["spif"])
    assert experiment.gain > 10

    frames = both.frames(experiment.dev[0]).values
    own, log_posteriors = frames.split([model.dimension, spif.dimension], dim=1)
    gained = with_tied_theta(model, 3.0)(frames) - model.emissions(own)
    normalisers = gained - 3 * log_posteriors[:, model.tree.base_phones()]
    assert normalisers.max() - normalisers.min() < 1e-2


def test_the_phones_of_unknown_words_are_no_errors_in_the_frame_accuracy(tmp_path, random):
    experiment = SyntheticExperiment(tmp_path, random, 3.0, lambda states, mfcc: {})
    model, dev = experiment.initial, experiment.dev
    (spoken,), phones = experiment.trainer.aligner(model).align(dev), model.tree.base_phones()

    def perfect(batch):
        said = torch.from_numpy(phones[spoken.states])
        return Frames(torch.nn.functional.one_hot(said), batch.lengths)

    def accuracy_with_every_second_frame_as(phone):
        state = list(phones).index(model.hmm.inventory.index(phone))
        changed = replace(spoken, states=np.where(spoken.frames % 2, state, spoken.states))
        return frame_accuracy(model, perfect, dev, [changed])

    assert accuracy_with_every_second_frame_as("<spn>") == 100
    assert accuracy_with_every_second_frame_as("p") < 65
