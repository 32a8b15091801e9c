"""The whole recipe on real speech, on each engine."""

import functools
import json

import pytest
import torch

import combo
from combo.corpus.config import CorpusConfig
from combo.corpus.loading import load_split
from combo.features.extraction import temporary_dataset
from combo.graphs.compiler import GraphCompiler
from combo.scoring.errors import score
from combo.search.native import NativeEngine


@pytest.fixture(scope="module")
def trained(combo_command, corpora, tmp_path_factory):
    @functools.cache
    def train(engine):
        out, corpus = (
            tmp_path_factory.getbasetemp() / f"an4-{engine}",
            f"corpus.root={corpora / 'an4'}",
        )
        combo_command("train", "corpus=an4", corpus, f"out={out}", f"search.engine={engine}")
        return out

    return train


@pytest.fixture(scope="module")
def cuts(corpora):
    return list(load_split(CorpusConfig("an4", str(corpora / "an4")), "test", []))


def test_the_recipe_is_accurate(trained, engine):
    results = json.loads((trained(engine.name) / "results.json").read_text())
    test = {name: splits["test"] for name, splits in results["systems"].items()}
    assert results["models"]["sat"]["engine"] == engine.name
    assert test["sat"]["words"] == 773
    assert test["sat"]["wer"] <= 7.5
    assert max(test["triphone"]["wer"], test["lda"]["wer"]) < test["mono"]["wer"]


@pytest.mark.parametrize("name", ["lda", "sat"])
def test_the_engines_hear_the_same_words(k2, trained, cuts, name):
    def heard(engine):
        system = combo.load(trained("native") / "systems" / name, engine=engine)
        return {key: each.text.split() for key, each in system.transcribe_cuts(cuts).items()}

    assert score(heard("native"), heard("k2")).wer <= 1


def test_the_engines_give_the_same_total_scores_and_gradients(k2, trained, cuts, device):
    from combo.search.k2_engine import K2Engine

    system = combo.load(trained("native") / "systems" / "lda", device)
    model = system.model
    batch = temporary_dataset(cuts[:6], model.front_end)[0]
    compiler = GraphCompiler(system.vocabulary, model.hmm, model.tree)
    graphs = compiler.training_graphs([utterance.words for utterance in batch.utterances])
    graphs[0] = system.graph

    def totals_and_gradients(engine):
        frames = model.frames(batch)
        totals = engine.total_scores(
            graphs, frames.with_values(model.emissions(frames.values) / 10)
        )
        return totals, *torch.autograd.grad(totals.sum(), list(model.parameters()))

    for ours, theirs in zip(*map(totals_and_gradients, (NativeEngine(), K2Engine())), strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("loss_class", ["MMILoss", "MPELoss"])
def test_fine_tuning_lowers_the_loss_and_the_result_transcribes(
    trained, corpora, cuts, tmp_path, engine, device, loss_class
):
    system = combo.load(trained("native") / "systems" / "lda", device, engine.name)
    batches = system.batches(load_split(CorpusConfig("an4", str(corpora / "an4")), "dev", []))
    loss = getattr(combo, loss_class)(system)
    optimiser = torch.optim.Adam(system.parameters(), lr=1e-4)
    before = sum(loss(batch).item() for batch in batches)
    for batch in batches:
        optimiser.zero_grad()
        loss(batch).backward()
        optimiser.step()
    after = sum(loss(batch).item() for batch in batches)
    assert after < 0.999 * before

    system.save(tmp_path)
    tuned = combo.load(tmp_path)
    assert torch.equal(tuned.emissions.means.cpu(), system.emissions.means.cpu())
    audio, words = cuts[3].recording.sources[0].source, cuts[3].supervisions[0].text.split()
    assert tuned.transcribe(audio).text.split()[:3] == words[:3]
