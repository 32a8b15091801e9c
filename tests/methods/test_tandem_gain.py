import pytest
import torch

from combo.config.paper_methods import TandemConfig
from combo.config.papers import FrameNetworkConfig
from combo.config.training import LdaConfig
from combo.methods import tandem
from tests.synthetic_experiment import SyntheticExperiment

GROUP = "plp+lpcc"
OUTPUTS = {
    "bottleneck": {"bottleneck": 6},
    "posteriors": {"bottleneck": 0, "targets": "phones", "activation": "sigmoid"},
}


@pytest.mark.parametrize("outputs", OUTPUTS)
def test_a_network_finds_what_only_two_features_together_tell(tmp_path, random, outputs):
    centres = random.normal(size=(50, 13))

    def draw(states, _):
        """One feature's sign is random, and the other gives it away. No linear map undoes that."""
        signs = random.choice([-1, 1], (len(states), 1))
        lpcc = random.normal(signs.repeat(13, 1))
        return {"plp": random.normal(signs * centres[states]), "lpcc": lpcc}

    experiment = SyntheticExperiment(tmp_path, random, 0.3, draw)
    shape = {"context": 0, "depth": 1, "width": 64, "distortion": 0.0, **OUTPUTS[outputs]}
    config = TandemConfig(
        start="lda",
        mllr_classes=0,
        lda=LdaConfig(dimension=8, splice=0, iterations=3, stc_updates=1, states=20, gaussians=30),
        network=FrameNetworkConfig(
            batch_frames=128, learning_rate=0.03, epochs=12, patience=12, **shape
        ),
        singles=[],
        by_lda=[f"mfcc+{GROUP}"],
        by_network=[GROUP],
        by_lattices=[],
    )
    tandem.run(experiment, config)
    errors = experiment.errors
    assert experiment.gain > 80
    assert errors[f"tandem_{GROUP}"] < 0.2 * errors[f"lda_mfcc+{GROUP}"]


def test_a_joint_lda_gets_two_views_of_one_spectrum_without_their_difference(tmp_path, random):
    experiment = SyntheticExperiment(
        tmp_path, random, 0.3, lambda _, mfcc: {"plp": random.normal(mfcc, 0.1)}
    )
    config = TandemConfig(start="lda", lda=LdaConfig(dimension=8, splice=0, iterations=1))
    front_end = tandem.by_lda(experiment, config, "mfcc+plp", 8).front_end
    frames = torch.cat([torch.eye(13), -torch.eye(13)], 1), torch.eye(13).repeat(1, 2)
    _, components, _, lda = front_end.layers
    difference, total = ((rows @ components.matrix.T @ lda.matrix.T).norm() for rows in frames)
    assert difference < 0.05 * total
