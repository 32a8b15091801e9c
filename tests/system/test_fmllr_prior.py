import numpy as np
import pytest
import torch

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.emissions.base import Occupancy
from combo.features.extraction import temporary_dataset
from combo.features.speakers import Speaker, as_one_speaker
from combo.system.fmllr import TransformPrior, fmllr_statistics
from tests.tiny import mixtures

SIZE = 12
IDENTITY = torch.eye(SIZE, SIZE + 1)


@pytest.fixture
def model():
    gaussians = mixtures([30], SIZE).requires_grad_(False)
    gaussians.means *= 3
    return gaussians


def statistics(model, count, planted):
    """Draw frames from the model, and undo ``planted`` on them."""
    components = torch.multinomial(model.log_weights().exp(), count, replacement=True)
    noise = torch.randn(count, SIZE) * (model.log_variances[components] / 2).exp()
    frames = (model.means[components] + noise - planted[:, -1]) @ planted[:, :-1].inverse().T
    occupancy = Occupancy(torch.arange(count), components, torch.ones(count))
    return fmllr_statistics(model.natural()[0], frames, occupancy, np.array([0, count]))[0]


@pytest.fixture
def speakers():
    """Transforms that differ in three directions."""
    return IDENTITY + torch.tensordot(torch.randn(41, 3), 0.05 * torch.randn(3, SIZE, SIZE + 1), 1)


@pytest.fixture
def prior(model, speakers):
    return TransformPrior.estimate(model, speakers[1:], 0.1 * torch.randn(50, SIZE))


def test_the_statistics_of_a_made_up_frame_are_those_of_frames_that_are_drawn(model, prior):
    drawn = statistics(model, 200_000, IDENTITY).quadratic.numpy() / 200_000
    assert np.linalg.norm(prior.quadratic - drawn) < 0.02 * np.linalg.norm(drawn)


def test_few_frames_find_a_speaker_who_is_like_those_of_training(model, prior, speakers):
    few = statistics(model, 40, speakers[0])
    guided, free = prior.transform(few, 1000.0), few.maximise(IDENTITY, 40)
    assert (guided - speakers[0]).norm() < (free - speakers[0]).norm() / 4


def test_many_frames_find_any_speaker(model, prior):
    planted = IDENTITY + 0.05 * torch.randn(SIZE, SIZE + 1)
    found = prior.transform(statistics(model, 100_000, planted), 1000.0)
    torch.testing.assert_close(found, planted, atol=0.05, rtol=0)


def test_a_speaker_s_calls_add_up_to_one_call_with_all_the_speech(demo_run, demo_root, device):
    system, speaker = combo.load(demo_run / "systems" / "sat", device), combo.Speaker()
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "test", []))[:12]
    for cut in cuts[:-1]:
        system.transcribe(cut.recording.sources[0].source, speaker=speaker)
    last, front_end = as_one_speaker(cuts[-1:]), system.model.front_end
    together = system.adapted(as_one_speaker(cuts)).subset([cuts[-1].id])
    with speaker.speaking():
        kept = system.adapted(last)
    with Speaker().speaking():
        plain = temporary_dataset(last, front_end)
    alone = system.adapted(last)

    torch.testing.assert_close(
        front_end(kept[0]).values, front_end(together[0]).values, atol=1e-3, rtol=0
    )
    torch.testing.assert_close(
        front_end(plain[0]).values, front_end(alone[0]).values, atol=1e-3, rtol=0
    )
    wanted, *others = (system.model.frames(data[0]).values for data in (together, kept, alone))
    assert (others[0] - wanted).norm() < 0.7 * (others[1] - wanted).norm()
    with pytest.raises(combo.ComboError, match=r"combo\.Speaker"):
        system.transcribe_cuts(cuts, speaker="anna")
