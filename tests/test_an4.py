"""The whole recipe on real speech, on each engine."""

import functools
import json
import shutil
from collections import defaultdict

import pytest
import torch

import combo
from combo.audio.samples import speaker_of
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.loading import load_split
from combo.features.extraction import temporary_dataset
from combo.graphs.compiler import GraphCompiler
from combo.graphs.grammar import Grammar, ngrams_of
from combo.graphs.vocabulary import Vocabulary
from combo.scoring.errors import score
from combo.search.native_engine import NativeEngine

pytestmark = pytest.mark.slow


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


def errors_of(cuts, hypotheses):
    references = {cut.id: cut.supervisions[0].text.split() for cut in cuts}
    return score(
        references, {name: hypothesis.text.split() for name, hypothesis in hypotheses.items()}
    ).wer


def test_one_file_at_a_time_is_nearly_as_good_as_all_of_a_speaker(trained, cuts):
    system, speakers = combo.load(trained("native") / "systems" / "sat"), defaultdict(combo.Speaker)
    paths = {cut.id: cut.recording.sources[0].source for cut in cuts}
    alone = {name: system.transcribe(path) for name, path in paths.items()}
    with_speakers = {
        c.id: system.transcribe(paths[c.id], speaker=speakers[speaker_of(c)]) for c in cuts
    }
    assert errors_of(cuts, alone) <= 8.5 and errors_of(cuts, with_speakers) <= 8.0


def test_a_folder_of_many_voices_is_not_taken_for_one_speaker(trained, cuts, tmp_path):
    system, outputs = combo.load(trained("native") / "systems" / "sat", "cpu"), []
    for root, folder in [("flat", "flat"), ("dated", "dated/2024-05")]:
        (tmp_path / folder).mkdir(parents=True)
        for cut in cuts:
            shutil.copy(cut.recording.sources[0].source, tmp_path / folder)
        outputs.append(system.transcribe_cuts(cuts_from_audio(tmp_path / root)))
    assert outputs[0] == outputs[1] and errors_of(cuts, outputs[1]) <= 8.0


@pytest.mark.trains_on_real_speech
def test_the_recipe_is_accurate(trained, engine):
    results = json.loads((trained(engine.name) / "results.json").read_text())
    test = {name: splits["test"] for name, splits in results["systems"].items()}
    assert results["models"]["sat"]["engine"] == engine.name
    assert test["sat"]["words"] == 773
    assert test["sat"]["wer"] <= 7.5
    assert max(test["triphone"]["wer"], test["lda"]["wer"]) < test["mono"]["wer"]


@pytest.mark.parametrize("name", ["lda", "sat"])
def test_the_engines_find_the_same_words(k2, trained, cuts, name):
    def recognised(engine):
        system = combo.load(trained("native") / "systems" / name, engine=engine)
        return {
            key: hypothesis.text.split() for key, hypothesis in system.transcribe_cuts(cuts).items()
        }

    assert score(recognised("native"), recognised("k2")).wer <= 1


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

    for ours, theirs in zip(
        *map(totals_and_gradients, (NativeEngine(), K2Engine(device))), strict=True
    ):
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


def test_words_that_combo_graph_adds_are_recognised(trained, combo_command, cuts, tmp_path):
    system = combo.load(trained("native") / "systems" / "lda")
    model, added = system.model, ["ENTER", "SIXTY"]
    lexicon = system.vocabulary.lexicon(model.hmm.inventory)
    ngrams = ngrams_of(system.grammar, system.vocabulary.words)
    known = Vocabulary.build({w: lexicon[w] for w in lexicon.keys() - added}, model.hmm.inventory)
    grammar = Grammar.build(ngrams, known)
    graph = GraphCompiler(known, model.hmm, model.tree).decoding_graph(grammar)
    # With no grammar beside its graph, it is like a checkpoint of format 1.
    combo.System(model, known, graph, grammar, system.config, system.weights).save(tmp_path / "old")

    (tmp_path / "words.txt").write_text("ENTER EH N T ER\nSIXTY\n")
    paths = {"checkpoint": "old", "lexicon": "words.txt", "out": "new"}
    done = combo_command("graph", *(f"{key}={tmp_path / name}" for key, name in paths.items()))
    assert "SIXTY S IH K S T IY" in done.stderr
    assert (tmp_path / "new" / "guesses.txt").read_text() == "SIXTY\tS IH K S T IY\n"

    recognised = combo.load(tmp_path / "new").transcribe_cuts(cuts)
    for word in added:
        saying = {cut.id for cut in cuts if word in cut.supervisions[0].text.split()}
        finding = {
            name for name, hypothesis in recognised.items() if word in hypothesis.text.split()
        }
        assert len(saying) >= 5
        assert len(saying ^ finding) <= len(saying) / 3
