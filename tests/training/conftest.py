from dataclasses import replace

import pytest

import combo
from combo.corpus.config import CorpusConfig
from combo.experiment.config import ExperimentConfig
from combo.experiment.experiment import Experiment


@pytest.fixture(scope="session")
def feature_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("features")


@pytest.fixture
def experiment(demo_root, feature_cache, device):
    corpus = CorpusConfig(root=str(demo_root))
    return Experiment(ExperimentConfig(out=str(feature_cache), device=str(device), corpus=corpus))


@pytest.fixture
def trainer(experiment, engine):
    data = replace(experiment.trainer.data.shortest(60), batch_frames=3000)
    return replace(experiment.trainer, engine=engine, data=data)


@pytest.fixture
def model(demo_run, device):
    return combo.load(demo_run / "systems" / "lda", device).model
