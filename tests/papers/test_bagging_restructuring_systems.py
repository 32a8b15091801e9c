"""Shrinking the systems that were trained on the demo corpus."""

import pytest
import torch

import combo
from combo.common.storage import fingerprint
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.features.fmpe import FeatureOffsets
from combo.papers.bagging_restructuring import count_gaussians
from combo.papers.feature_bootstrap import combine_streams
from combo.scoring.errors import score
from combo.system.fmllr import speaker_independent_emissions
from combo.system.mllr import Mllr
from combo.training.gmm_stages import with_mllr


@pytest.fixture(scope="module")
def speech(demo_root):
    train, test = (load_split(CorpusConfig(root=str(demo_root)), s, []) for s in ("train", "test"))
    return list(train)[::2], list(test)[:12]


@pytest.fixture
def system(demo_run, device):
    return combo.load(demo_run / "systems" / "sat", device)


def halfway(system):
    return (count_gaussians(system.model) + system.num_states) // 2


def error_rate(system, cuts):
    hypotheses = {key: best.text.split() for key, best in system.transcribe_cuts(cuts).items()}
    return score({cut.id: cut.supervisions[0].text.split() for cut in cuts}, hypotheses).wer


def with_every_part(model):
    model = with_mllr(model.with_emissions(model.emissions), 4)
    some = model.gaussians.means[:4].detach()
    return model.replace(adapted_layers=[FeatureOffsets.untrained(some, 0 * some, 0 * some[:, 0])])


@pytest.mark.parametrize(
    ("change", "refinement", "streams"),
    [
        (with_every_part, None, 1),
        (with_every_part, "mchmm", 1),
        (lambda model: model, "mcgmm", 1),
        (lambda model: combine_streams([with_mllr(model, 2)] * 2), "vem", 2),
        (lambda model: combine_streams([model, model]), "mchmm", 2),
    ],
)
def test_any_gaussian_system_shrinks_saves_and_still_recognises(
    system, speech, tmp_path, change, refinement, streams
):
    size = streams * halfway(system) + 1
    system.model = change(system.model)
    before = fingerprint(system.model)
    cuts = speech[0] if refinement == "mchmm" else None
    combo.restructure(system, size, refinement=refinement, cuts=cuts, samples=100).save(tmp_path)
    assert fingerprint(system.model) == before

    small = combo.load(tmp_path)
    model = small.model
    for part in (model.emissions, model.ml_model().emissions, speaker_independent_emissions(model)):
        assert count_gaussians(model.replace(emissions=part)) == size
    assert error_rate(small, speech[1]) < 20


@pytest.mark.parametrize("refinement", [None, "vem"])
def test_unadapted_gaussians_and_regression_classes_follow_their_components(system, refinement):
    large = system.model = with_mllr(system.model, 2)
    speaker_independent_emissions(large).load_state_dict(large.emissions.state_dict())
    speaker_independent_emissions(large).means.data += 3
    small = combo.restructure(system, halfway(system), "kl", refinement, vem_iterations=30).model
    torch.testing.assert_close(
        speaker_independent_emissions(small).means, small.emissions.means + 3, rtol=0, atol=0.05
    )
    assert (
        small.adaptation(Mllr).tree.leaves == with_mllr(small, 2).adaptation(Mllr).tree.leaves
    ).all()


def test_one_clustering_gives_every_size_and_never_a_larger_one(system):
    clustering, whole = combo.Clustering(system), count_gaussians(system.model)
    for size in (system.num_states, halfway(system), whole, 10 * whole):
        assert count_gaussians(clustering.cut(size).model) == min(size, whole)
    torch.testing.assert_close(clustering.cut(whole).emissions.means, system.emissions.means)


def test_what_cannot_be_restructured_is_refused(system, speech):
    for settings, message in [
        ({"gaussians": 5}, "too few"),
        ({"gaussians": 0.5}, "whole number"),
        ({"criterion": "cosine"}, "Choose kl"),
        ({"refinement": "em"}, "Choose vem"),
        ({"refinement": "mchmm"}, "give cuts"),
        ({"cuts": speech[0]}, "Only refinement=mchmm"),
        ({"samples": 0}, "samples"),
    ]:
        with pytest.raises(combo.ComboError, match=message):
            combo.restructure(system, **{"gaussians": 1000, **settings})
    hybrid = system.with_emissions(torch.nn.Linear(system.dimension, system.num_states))
    with pytest.raises(combo.ComboError, match="not Linear"):
        combo.restructure(hybrid, 1000)
