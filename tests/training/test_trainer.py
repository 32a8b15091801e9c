"""The passes of training, on the demo corpus and the models trained on it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from combo.config.decoding import FmllrConfig
from combo.config.training import Schedule, TreeConfig
from combo.features import dataset
from combo.features.dataset import Dataset, FrameCache, Utterance
from combo.graphs.compiler import GraphCompiler
from combo.graphs.hmm import OUTSIDE
from combo.graphs.vocabulary import SILENCE
from combo.system.alignment import Alignment
from combo.system.fmllr import Fmllr, estimate_fmllr
from combo.training.gmm_initialisation import retie
from combo.training.lda_mllt import update_stc
from combo.training.trainer import Aligned, train_pronunciation_probabilities
from tests import tiny


def likelihood(fit):
    statistics = fit.statistics()
    return (statistics.log_likelihood / statistics.occupancy.sum()).item()


def test_em_never_lowers_the_likelihood_of_speech_on_a_fixed_alignment(trainer, model):
    trainer.config.gaussians.variance_smoothing = 0
    fit, history = trainer.align(model, trainer.data), []
    for _ in range(6):
        history.append(likelihood(fit))
        fit = trainer.run_em(fit, Schedule(iterations=1), gaussians=0)
    assert min(np.diff(history)) > 0


def test_baum_welch_shares_each_frame_among_states(trainer, model):
    trainer.config.algorithm = "baum_welch"
    fit = trainer.align(model, trainer.data)
    for alignment in fit.alignments:
        assert (alignment.weights < 0.9).any()
        np.testing.assert_allclose(np.bincount(alignment.frames, alignment.weights), 1, atol=0.02)
    assert likelihood(trainer.run_em(fit, Schedule(iterations=3, realign_every=1), 0)) > likelihood(
        fit
    )


def test_a_transcript_too_long_for_its_audio_is_skipped_and_named(trainer, model, caplog):
    first, *rest = trainer.data.utterances
    data = replace(trainer.data, utterances=[first._replace(words=first.words * 50), *rest])
    fit = trainer.run_em(trainer.align(model, data), Schedule(iterations=1), 0)
    assert fit.unaligned() == [first.id]
    assert first.id in caplog.text
    assert np.isfinite(likelihood(fit))


@pytest.mark.parametrize("context", [1, 2])
def test_a_converted_alignment_is_a_path_of_the_new_graph(trainer, model, context):
    fit = trainer.align(model, trainer.data)
    converted = retie(trainer, fit, model.front_end, 300, TreeConfig(context, min_frames=5))
    realigned = trainer.align(converted.model, trainer.data)
    table, compared = model.hmm.transitions, 0
    for old, new in zip(converted.alignments, realigned.alignments, strict=True):
        phones = [
            table.phone[a.transitions[table.source[a.transitions] == OUTSIDE]] for a in (old, new)
        ]
        if np.array_equal(*phones):
            same = table.distribution[old.transitions] == table.distribution[new.transitions]
            same &= np.equal(
                *((table.source[a.transitions] == OUTSIDE).cumsum() for a in (old, new))
            )
            assert np.array_equal(old.states[same], new.states[same])
            compared += same.sum()
    assert compared > 1000


def test_stc_raises_the_likelihood_of_correlated_features(trainer, model):
    fit = trainer.align(model, trainer.data)
    matrix = model.front_end.layers[-1].matrix
    matrix += 0.3 * matrix.roll(1, 0)
    fit = retie(trainer, fit, model.front_end, 200, TreeConfig())
    rotated = trainer.run_em(update_stc(fit), Schedule(iterations=1), 0)
    rotation = rotated.model.front_end.layers[-1].matrix @ torch.linalg.pinv(matrix)
    assert likelihood(rotated) + rotation.slogdet()[1].item() > likelihood(fit) + 1


def test_fmllr_raises_the_likelihood_however_speakers_are_batched(trainer, model):
    model = model.with_adaptation(Fmllr())

    def adapted(batch_frames):
        fit = trainer.align(model, replace(trainer.data, batch_frames=batch_frames))
        return fit, replace(
            fit, data=estimate_fmllr(model, fit.data, fit.alignments, FmllrConfig())
        )

    (plain, apart), (_, together) = adapted(300), adapted(10**6)
    transforms = apart.data.transforms["fmllr"]
    volumes = [u.length * transforms[u.speaker][:, :-1].slogdet()[1] for u in plain.data.utterances]
    assert likelihood(apart) + sum(volumes) / plain.data.num_frames > likelihood(plain) + 0.5
    assert likelihood(together) == pytest.approx(likelihood(apart), abs=0.02)


def test_training_compiles_each_batch_s_graphs_once_and_ends_as_if_it_had_not_kept_them(
    trainer, model, tmp_path, monkeypatch
):
    compiled, compile_graphs = [], GraphCompiler.training_graphs
    monkeypatch.setattr(
        GraphCompiler, "training_graphs", lambda *a: compiled.append(1) or compile_graphs(*a)
    )

    def means():
        fit = trainer.align(model, replace(trainer.data, frame_cache=FrameCache(tmp_path)))
        schedule = Schedule(iterations=3, realign_every=1)
        return trainer.run_em(fit, schedule, len(model.gaussians.means)).model.gaussians.means

    kept = means()
    batches = len(trainer.data) if model.device.type == "cpu" else 1
    assert len(compiled) == batches
    monkeypatch.setattr(dataset, "_SPARE_BYTES", 2**80)
    torch.testing.assert_close(means(), kept, atol=1e-4, rtol=0)
    assert len(compiled) > 3 * batches


def test_probabilities_are_the_smoothed_counts_of_the_paths(random):
    compiler = tiny.compiler(random)
    hmm, vocabulary = compiler.hmm, compiler.vocabulary
    x, y, z = (4 * hmm.inventory.index(name) for name in "xyz")
    a, ab_y, ab_z, pause = [x + 3], [x + 1, y + 2], [x + 1, z + 2], [SILENCE]
    said = [
        ("ab ab a", pause + ab_z + pause + ab_z + a + pause),
        ("ab a ab", ab_z + pause + a + ab_y),
        ("a a", []),  # which did not align
    ]
    utterances = [Utterance(t, "s", tuple(t.split()), len(p) or 5) for t, p in said]
    transitions = hmm.entries[[phone for _, phones in said for phone in phones]]
    frames = np.arange(len(transitions))
    trainer = SimpleNamespace(data=Dataset({}, utterances, "cpu"))
    aligned = Aligned({}, [Alignment(frames, frames, transitions, np.ones(len(frames)))])
    trained = train_pronunciation_probabilities(
        trainer, vocabulary, SimpleNamespace(hmm=hmm), aligned
    )

    lexicon = trained.lexicon(hmm.inventory)
    assert [variant.probability for variant in lexicon["ab"]] == pytest.approx([2 / 3.4, 1])
    assert [variant.probability for variant in lexicon["bab"]] == [1]
    rate, pauses = (2 + 1) / (4 + 2), dict(zip(trained.words, trained.pauses, strict=True))
    expected = {
        "<eps>": (1 + 2 * rate) / 4,
        "ab": (2 + 2 * rate) / 5,
        "a": 2 * rate / 3,
        "bab": rate,
    }
    assert {word: pauses[word] for word in expected} == pytest.approx(expected)
