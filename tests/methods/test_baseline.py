import pytest

from combo import ComboError
from combo.config.corpus import CorpusConfig
from combo.config.features import PlpConfig
from combo.config.methods import FeaturesConfig
from combo.config.training import ExperimentConfig
from combo.experiment.experiment import Experiment
from combo.methods import baseline


def test_a_baseline_on_plp_leaves_a_method_the_features_that_it_names(demo_root, tmp_path):
    corpus = CorpusConfig(root=str(demo_root), hours=0.01)
    experiment = Experiment(ExperimentConfig(str(tmp_path), corpus=corpus, baseline_feature="plp"))
    assert list(experiment.trainer.data.archives) == ["plp"]
    both = baseline.front_end(experiment, FeaturesConfig(), "mfcc", "plp")
    assert [feature.name for feature in both.extractors] == ["mfcc", "plp"]
    with pytest.raises(ComboError, match=r"method\.plp must match features\.mfcc"):
        baseline.front_end(experiment, FeaturesConfig(plp=PlpConfig(cepstra=19)), "plp")
    with pytest.raises(ComboError, match="mfcc or plp"):
        ExperimentConfig(baseline_feature="lpcc")
