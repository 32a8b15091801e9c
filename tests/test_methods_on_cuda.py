"""A tiny run of each method on a GPU, in this process, so that a simulated device covers it."""

import json

import hydra
import pytest

import combo
from combo.cli import train
from combo.config.overrides import quote_arguments, to_dataclass
from combo.config.schemas import register
from combo.scoring.errors import score
from tests.small_corpus import copy_some
from tests.tiny_encoders import publish

pytestmark = pytest.mark.cuda

STAGES = """mono.iterations=4 triphone.iterations=2 triphone.states=150 lda.iterations=3
    lda.states=150 lda.stc_updates=1 lda.dimension=20 sat.iterations=3 sat.states=150
    sat.fmllr_updates=1 mono.gaussians=200 triphone.gaussians=300 lda.gaussians=300
    sat.gaussians=300"""
METHODS = {
    "baseline": "",
    "discriminative": """systems=[fmmi_bmmi,mpe,lf_mmi,mllr] mmi.iterations=1 mpe.iterations=1
        offsets.iterations=1""",
    "tandem": """start=lda singles=[] by_lda=[mfcc+gammatone] by_lattices=[]
        by_network=[mfcc+gammatone] network.width=32 network.epochs=1""",
    "feature_bootstrap": """start=lda features=[mfcc,lpcc] criterion=mpe mpe.iterations=1
        powers=[3] rivals=[wide,rover]""",
    "bagging": """start=lda subsets.count=2 subsets.iterations=2 systems=[vem,mchmm]
        states=150 tree_scales=[1] size_scales=[1]""",
    "exponential": """start=lda criterion=none posteriors=[spif] spif.pool=20 spif.nearest=3
        exemplar_network.width=32 exemplar_network.epochs=1 tied_thetas=[2]
        thresholds=[1] theta_scales=[1] theta.iterations=1 rivals=[]""",
    "word_graph": """start=lda discrete.entries=16 discrete.codebooks=10 discrete.iterations=1
        discrete.mmi_iterations=1 mpe.iterations=1 unions=[continuous_mmi+discrete_mmi]
        single_rescorers=[] discrete_features=continuous""",
    "best": """start=lda parts=[lexicon,exponential,letters,fusion] min_gain=-100000
        theta.iterations=1 letters.width=8 letters.epochs=1
        posteriors.width=32 posteriors.epochs=1 fusions=[consensus]""",
    "hybrid": """network.width=32 network.depth=1 states=100 speeds=[] descent.epochs=2
        descent.batch_seconds=8 descent.chunk_seconds=0.6 descent.learning_rate=0.03""",
    "pretrained": """start=lda encoder.dimension=12 aligning.iterations=2 aligning.dimension=20
        final.iterations=3 final.dimension=20 retraining.iterations=0 mpe.iterations=1
        fine_tune=true fine_tuning.epochs=0.3""",
}


@pytest.fixture(scope="module")
def folder(demo_root, tmp_path_factory):
    """Holds a few utterances of the demo corpus, and the run that all methods share."""
    root = tmp_path_factory.mktemp("cuda") / "corpus"
    copy_some(demo_root, root)
    return root.parent


@pytest.mark.parametrize("method", METHODS)
def test_a_method_trains_and_its_result_transcribes_on_cuda(folder, method):
    settings = [f"method.{setting}" for setting in f"{STAGES} {METHODS[method]}".split()]
    settings += ["corpus=folder", f"corpus.root={folder / 'corpus'}", f"out={folder / 'out'}"]
    settings += ["device=cuda", "tuning.acoustic_scale=false"]
    if method == "pretrained":
        publish("wav2vec2", folder / "encoder")
        settings.append(f"method.encoder.model={folder / 'encoder'}")
    register("train")
    with hydra.initialize_config_module("combo.configs", version_base="1.3"):
        train.run(
            to_dataclass(
                hydra.compose("train", quote_arguments([f"method={method}", *settings], "train"))
            )
        )

    results = json.loads((folder / "out" / "results.json").read_text())
    name = results["methods"][method]["result"]
    audio = min((folder / "corpus" / "train").rglob("*.wav"))
    on_cuda, on_cpu = (combo.load(folder / "out" / "systems" / name, d) for d in ("cuda", "cpu"))
    assert all(parameter.is_cuda for parameter in on_cuda.parameters())
    expected, recognised = (
        {"": system.transcribe(audio).text.split()} for system in (on_cpu, on_cuda)
    )
    assert expected[""] and score(expected, recognised).errors <= 1  # a near tie may go either way
