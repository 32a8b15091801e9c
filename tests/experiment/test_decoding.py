import combo
from combo.common.storage import fingerprint
from combo.config.corpus import CorpusConfig
from combo.config.training import ExperimentConfig
from combo.experiment.experiment import Experiment
from combo.graphs import grammar


def tuned(config, name, model):
    """Return the system of a model in a new run, and its smoothed error rate on dev."""
    return Experiment(config)._evaluator.tuner_for(model).tuned(name, model)


def test_a_sharper_model_is_searched_at_its_own_scale_unless_one_is_set(
    demo_run, demo_root, tmp_path
):
    config = ExperimentConfig(out=str(tmp_path), corpus=CorpusConfig(root=str(demo_root)))
    sharp = combo.load(demo_run / "systems" / "lda").model.rescaled(5.0)
    fitted, fitted_rate = tuned(config, "sharp", sharp)
    assert 1 / fitted.config.pruning.acoustic_scale > 20

    config.decode.pruning.acoustic_scale = 0.08
    fixed, fixed_rate = tuned(config, "sharp", sharp)
    assert fixed.config.pruning.acoustic_scale == 0.08
    assert fitted_rate < fixed_rate / 2


def test_a_run_searches_with_a_pruned_model_and_rescores_with_the_whole(
    demo_run, demo_root, tmp_path, monkeypatch
):
    config = ExperimentConfig(out=str(tmp_path), corpus=CorpusConfig(root=str(demo_root)))
    config.corpus.units, config.tuning.acoustic_scale = "words", False
    model = combo.load(demo_run / "systems" / "lda").model
    whole, whole_rate = tuned(config, "whole", model)
    monkeypatch.setattr(grammar, "MOST_NGRAMS", len(whole.grammar.labels) // 4)
    small, small_rate = tuned(config, "small", model)
    assert len(small.graph.arcs) < 0.7 * len(whole.graph.arcs)
    assert whole.rescoring_lm is None
    assert fingerprint(small.rescoring_lm) == fingerprint(whole.grammar)
    assert small_rate <= whole_rate + 1
