"""The recipes of docs/fine-tuning.md run as they are printed, but for fewer epochs."""

import math
import re
from pathlib import Path

import pytest
import torch

import combo
from combo.emissions.tdnn import FactorisedTdnn
from combo.extending import tie_states
from combo.features.mfcc import Filterbank
from combo.system.first_pass import FirstPass
from tests.small_corpus import copy_some

PAGE = (Path(__file__).parent.parent / "docs" / "fine-tuning.md").read_text()
BEGINNING, GAUSSIANS, HYBRID, OWN_MODULE = (
    re.sub(r"(epochs|iterations)=\d+", r"\1=1", code)
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.S)
)


@pytest.fixture
def page(demo_run, demo_root, tmp_path, monkeypatch):
    """Make the files that the page names, run its beginning, and return its variables."""
    monkeypatch.chdir(tmp_path)
    copy_some(demo_root, Path("my_corpus"))
    lines = Path("my_corpus/lexicon.txt").read_text().splitlines()
    words = ["<s>", "</s>", *sorted({line.split()[0] for line in lines})]
    unigrams = "".join(f"{-math.log10(len(words)):.3f} {word}\n" for word in words)
    header = f"\\data\\\nngram 1={len(words)}\n\n\\1-grams:\n"
    Path("my_corpus/lm.arpa").write_text(f"{header}{unigrams}\n\\end\\\n")
    Path("exp/systems").mkdir(parents=True)
    Path("exp/systems/sat").symlink_to(demo_run / "systems" / "sat")
    names = {}
    exec(BEGINNING, names)
    return names


@torch.no_grad()
def mean_loss(system, cuts, **settings):
    loss, batches = combo.MMILoss(system.eval(), **settings), system.batches(cuts)
    return sum(float(loss(batch)) for batch in batches) / len(batches)


def test_the_recipe_for_gaussians_trains_them_and_saves_a_system_that_recognises(page):
    exec(GAUSSIANS, page)
    assert page["optimiser"].state
    assert combo.evaluate("tuned-gaussians", page["corpus"].test).wer < 30


def test_the_best_epoch_is_kept_even_if_it_is_the_start(page):
    system, corpus = page["load_with_my_words"]("exp/systems/sat"), page["corpus"]
    start, batches = system.emissions.means.detach().clone(), system.batches(corpus.dev)
    ruinous = combo.GaussianOptimiser(system, len(batches), lr=3.0)
    best = page["fine_tune"](system, batches, combo.MMILoss(system, boost=1.0), ruinous, epochs=1)
    assert torch.equal(best.emissions.means, start)
    assert not torch.equal(system.emissions.means, start)


def test_the_recipe_for_a_hybrid_changes_only_the_weights_of_its_network(page):
    sat, corpus = combo.load("exp/systems/sat"), page["corpus"]
    states, filterbank = (
        tie_states(sat, corpus.dev, 60),
        Filterbank(sat.framing, sat.sample_rate, 8),
    )
    inputs = sat.model.front_end.reading(FirstPass(combo.load("exp/systems/sat")), filterbank)
    network = FactorisedTdnn(inputs.dimension, states.num_states, 32, 8, depth=1, dropout=0.2)
    start = sat.with_emissions(network, states)
    start.model = start.model.replace(front_end=inputs, adaptations=(), score_scale=10.0)
    start.save("exp/systems/hybrid")

    trained, fine_tune = [], page["fine_tune"]
    page["fine_tune"] = lambda *given, epochs: trained.append(given[0]) or fine_tune(*given, epochs)
    exec(HYBRID, page)
    before, after = start.state_dict(), trained[0].state_dict()
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed == {f"model.emissions.{name}" for name, _ in network.named_parameters()}
    losses = [mean_loss(system, corpus.dev, lattice_free=True) for system in (start, trained[0])]
    assert losses[1] < losses[0]
    assert isinstance(combo.load("tuned-hybrid").emissions, FactorisedTdnn)


def test_the_recipe_for_a_module_saves_a_system_that_needs_its_class(page):
    exec(OWN_MODULE, page)
    assert page["optimiser"].state
    assert combo.evaluate(page["mine"], page["corpus"].test).wer < 30
    with pytest.raises(combo.ComboError, match="emissions=Network"):
        combo.load("tuned-network")
