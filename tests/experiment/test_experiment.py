"""What a method may rely on when it calls the experiment."""

import pytest

import combo
from combo.config.corpus import CorpusConfig
from combo.config.training import ExperimentConfig, TuningConfig
from combo.experiment import experiment as experiment_module
from combo.experiment.experiment import Experiment


@pytest.fixture
def models(demo_run):
    return {name: combo.load(demo_run / "systems" / name, "cpu").model for name in ("mono", "lda")}


@pytest.fixture
def choosers(monkeypatch):
    """Return the list of the models that are asked to choose a run's units."""
    asked, choose_units = [], experiment_module.choose_units

    def spy(*arguments):
        asked.append(arguments[-1])
        return choose_units(*arguments)

    monkeypatch.setattr(experiment_module, "choose_units", spy)
    return asked


@pytest.fixture
def run(choosers, demo_root, demo_copy):
    corpus, tuning = CorpusConfig(root=str(demo_root)), TuningConfig(acoustic_scale=False)
    return Experiment(ExperimentConfig(str(demo_copy), device="cpu", corpus=corpus, tuning=tuning))


def test_a_view_shares_the_systems_and_units_and_leaves_the_experiment_as_it_is(
    run, models, choosers
):
    two_pass = run.in_two_passes()
    assert two_pass.evaluate("two_pass", models["lda"]).rescoring_lm is not None
    assert run.evaluate("one_pass", models["mono"]).rescoring_lm is None
    assert list(run.models) == list(two_pass.figures) == ["two_pass", "one_pass"]
    assert choosers == [models["lda"]]


def test_the_last_model_of_a_series_chooses_the_units(run, models, choosers):
    run.evaluate_series(models)
    assert list(run.figures) == ["mono", "lda"]
    assert choosers == [models["lda"]]
