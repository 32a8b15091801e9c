from dataclasses import replace
from functools import partial

from combo.features.archive import Archive
from combo.features.extraction import derive
from combo.papers.exponential.config import SpifConfig, ThetaConfig
from combo.papers.exponential.exemplars import collect_pools
from combo.papers.exponential.families import Dirichlet
from combo.papers.exponential.lattice_feature import LatticeSpifPosteriors
from combo.papers.exponential.training import add_posteriors
from combo.system.adaptation.mllr import Mllr
from combo.system.first_pass import FirstPass
from combo.training.config import Schedule
from combo.training.gaussian.adaptation import with_mllr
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
