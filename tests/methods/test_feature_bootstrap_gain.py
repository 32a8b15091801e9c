import numpy as np
import pytest

from combo.config.paper_methods import FeatureBootstrapConfig
from combo.config.training import LdaConfig
from combo.methods import feature_bootstrap
from tests.synthetic_experiment import SyntheticExperiment

SPREAD = 0.3


@pytest.fixture
def run(tmp_path, random):
    def run(draw):
        experiment = SyntheticExperiment(tmp_path, random, SPREAD, draw)
        lda = LdaConfig(dimension=8, stc_updates=1)
        settings = {"features": ["mfcc", "plp", "lpcc"], "criterion": "none", "mllr_classes": 0}
        config = FeatureBootstrapConfig(lda=lda, splice=0, rivals=["wide"], **settings)
        feature_bootstrap.run(experiment, config)
        return experiment

    return run


def test_streams_whose_noise_is_independent_beat_each_one_alone(run, random):
    centres = SPREAD * random.normal(size=(2, 50, 19))

    def draw(states, mfcc):
        plp, lpcc = random.normal(centres[:, states])
        return {
            "plp": plp,
            "lpcc": lpcc,
            "wide_mfcc": np.hstack([mfcc, random.normal(size=(len(mfcc), 6))]),
        }

    experiment = run(draw)
    errors = experiment.errors
    assert experiment.gain > 60
    best = min(count for name, count in errors.items() if name.startswith("shared"))
    assert max(errors[f"streams_{name}"] for name in ("equal", "p2", "p3")) < 0.8 * best


def test_more_cepstra_do_not_pass_for_a_gain_of_the_streams(run, random):
    centres = 2 * SPREAD * random.normal(size=(50, 6))

    def draw(states, mfcc):
        wide = np.hstack([mfcc, random.normal(centres[states])])
        return {"plp": wide, "lpcc": wide, "wide_mfcc": wide}

    experiment = run(draw)
    errors = experiment.errors
    assert errors["shared_wide_mfcc"] == errors["shared_plp"] < 0.6 * errors["shared_mfcc"]
    assert experiment.gain < 10
