import combo
from combo.corpus.config import CorpusConfig
from combo.experiment.config import ExperimentConfig
from combo.experiment.experiment import Experiment


def test_a_sharper_model_is_searched_at_its_own_scale_unless_one_is_set(
    demo_run, demo_root, tmp_path
):
    config = ExperimentConfig(out=str(tmp_path), corpus=CorpusConfig(root=str(demo_root)))
    config.decode.pruning.beam = 4.0
    sharp = combo.load(demo_run / "systems" / "lda").model.rescaled(5.0)
    fitted, fitted_rate = Experiment(config).evaluator.tuner.tuned("sharp", sharp)
    assert 1 / fitted.config.pruning.acoustic_scale > 20

    config.decode.pruning.acoustic_scale = 0.08
    fixed, fixed_rate = Experiment(config).evaluator.tuner.tuned("sharp", sharp)
    assert fixed.config.pruning.acoustic_scale == 0.08
    assert fitted_rate < fixed_rate / 2
