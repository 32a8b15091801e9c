import importlib.util
import inspect
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import combo
from combo.common import operators
from combo.config.corpus import CorpusConfig
from combo.config.decoding import SearchConfig
from combo.config.training import ExperimentConfig
from combo.corpus.loading import load_corpus
from combo.experiment.experiment import Experiment
from combo.search.engine import choose_engine
from tests.commands import run_combo
from tests.user_files import files, pitch, read_table, read_transcript, small  # noqa: F401 (fixtures)

# Triton reads this when it is imported. With no real GPU, its interpreter runs the kernels.
if not torch.cuda.is_available() or "simulated_cuda" in sys.modules:
    os.environ["TRITON_INTERPRET"] = "1"

# Short schedules, for tests that need a trained system and not an accurate one.
QUICK = [
    "method.mono.iterations=8",
    "method.mono.utterances=100",
    "method.triphone.iterations=4",
    "method.lda.iterations=4",
    "method.lda.stc_updates=1",
    "method.sat.iterations=4",
    "method.sat.fmllr_updates=1",
    "tuning.acoustic_scale=false",
]


# A test is slow if it asks for one of these fixtures itself.
SLOW_FIXTURES = {"train_quickly", "corpora"}
DEVICES = ["cpu"]
if torch.cuda.is_available():
    DEVICES.append(pytest.param("cuda", marks=pytest.mark.cuda))


def pytest_sessionstart():
    if os.environ.get("COMBO_REQUIRE_CUDA") and not torch.cuda.is_available():
        pytest.exit("There is no CUDA device, and COMBO_REQUIRE_CUDA is set.", returncode=1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give each test the markers that follow from its fixtures. pyproject.toml explains them."""
    for item in items:
        if SLOW_FIXTURES & inspect.signature(item.function).parameters.keys():
            item.add_marker(pytest.mark.slow)
        if "k2" in item.fixturenames:
            item.add_marker(pytest.mark.k2)
        if "older_gpu" in item.fixturenames:
            item.add_marker(pytest.mark.cuda)
        if item.get_closest_marker("simulated_cuda"):
            item.add_marker(pytest.mark.cuda)
            if "simulated_cuda" not in sys.modules:
                item.add_marker(pytest.mark.skip(reason="this needs the simulated CUDA device"))
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="there is no CUDA device"))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def corpora():
    if not os.environ.get("COMBO_CORPORA"):
        pytest.skip("COMBO_CORPORA does not name the folder that holds an4/ and libri5/")
    return Path(os.environ["COMBO_CORPORA"]).resolve()


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def kernel_device():
    """Return where Triton's kernels run: on a real GPU, or else in the CPU's interpreter."""
    pytest.importorskip("triton", minversion="3.6")
    if os.environ.get("TRITON_INTERPRET"):
        return torch.device("cpu")
    if why := operators.why_no_kernels(torch.device("cuda")):
        pytest.skip(f"no kernels run here, since {why}")
    return torch.device("cuda")


@pytest.fixture
def fused(kernel_device, monkeypatch):
    """Make every operator run its kernel, and hold each result to the tensor code's."""
    names = []

    @torch.no_grad()
    def call(operator, *arguments):
        names.append(operator.name)
        result = operator.kernel(*arguments)
        assert operator.error(result, operator.tensor_code(*arguments)) <= 1
        return result

    monkeypatch.setattr(operators.Operator, "__call__", call)
    with np.errstate(all="ignore"):  # the interpreter takes logs of zero with NumPy
        yield kernel_device
    assert names


@pytest.fixture
def older_gpu(monkeypatch):
    """Make every operator run as on a GPU that has no kernels, even on the simulated device."""
    monkeypatch.setattr(operators, "why_no_kernels", lambda _: "this is a test")
    monkeypatch.setattr(
        operators.Operator, "__call__", torch.no_grad()(operators.Operator._on_cuda)
    )
    return torch.device("cuda")


@pytest.fixture(scope="session")
def k2():
    if importlib.util.find_spec("k2") is None:
        if os.environ.get("COMBO_REQUIRE_K2"):
            pytest.fail("k2 is not installed, and COMBO_REQUIRE_K2 is set")
        pytest.skip("k2 is not installed")
    return importlib.import_module("k2")


@pytest.fixture(params=["native", pytest.param("k2", marks=pytest.mark.k2)])
def engine(request):
    if request.param == "k2":
        request.getfixturevalue("k2")
    return choose_engine(SearchConfig(request.param), torch.device("cpu"))


@pytest.fixture(scope="session")
def combo_command(tmp_path_factory):
    """Return a function that runs the command line in another folder, and checks its status."""
    folder = tmp_path_factory.mktemp("cwd")

    def run(*arguments, fails=False, **environment):
        done = run_combo(list(map(str, arguments)), folder, environment)
        assert (done.returncode != 0) == fails, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def demo_root(tmp_path_factory):
    root = tmp_path_factory.mktemp("corpora") / "demo"
    load_corpus(CorpusConfig(root=str(root)))
    return root


@pytest.fixture(scope="session")
def train_quickly(combo_command, demo_root):
    def train(out, *settings, root=demo_root):
        return combo_command("train", f"corpus.root={root}", f"out={out}", *QUICK, *settings)

    return train


@pytest.fixture(scope="session")
def demo_run(train_quickly, tmp_path_factory):
    """Return the ``out`` folder of the baseline on the demo corpus. Tests must not change it."""
    out = tmp_path_factory.mktemp("runs") / "demo"
    train_quickly(out)
    return out


@pytest.fixture(scope="session")
def methods_cache(demo_run, tmp_path_factory):
    return shutil.copytree(demo_run / "cache", tmp_path_factory.mktemp("methods") / "cache")


@pytest.fixture
def demo_copy(demo_run, tmp_path, request):
    """Tests of an engine share a cache, or each would train k2's baseline and lattices again."""
    if "engine" not in request.fixturenames:
        return Path(shutil.copytree(demo_run, tmp_path / "out"))
    out = Path(shutil.copytree(demo_run, tmp_path / "out", ignore=shutil.ignore_patterns("cache")))
    (out / "cache").symlink_to(request.getfixturevalue("methods_cache"))
    return out


@pytest.fixture
def evaluates_alone(combo_command, demo_root, tmp_path):
    """Return a check that a system's words stay once it is moved, which gives its new folder."""

    def check(out, name, engine, *more):
        moved = shutil.move(out / "systems" / name, tmp_path / name)
        scored = tmp_path / f"{name}-scored"
        settings = [f"corpus.root={demo_root}", f"out={scored}", f"search.engine={engine.name}"]
        combo_command("eval", f"checkpoint={moved}", *settings, *more)
        expected = (out / "hypotheses" / name / "test.ctm").read_text()
        assert (scored / "test.ctm").read_text() == expected
        return moved

    return check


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
