from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch

from combo.config.chain import LossConfig, MaskConfig
from combo.config.training import TreeConfig
from combo.emissions.tdnn import FactorisedTdnn
from combo.training.chain_examples import Chunks, Examples, epoch_of_chunks, spec_augment
from combo.training.chain_graph import chain_hmm, tie_biphones
from combo.training.trainer import align_training_data


@pytest.mark.parametrize("subsampling", [1, 3, 4])
def test_an_epoch_holds_nearly_every_frame_about_once_and_at_any_shift(random, subsampling):
    lengths = np.array([0, 2, *random.integers(40, 1500, 400)])
    seen, shifts = [np.zeros(length, int) for length in lengths], set()
    for chunks in epoch_of_chunks(lengths, 250, 3000, subsampling, random):
        assert chunks.length % subsampling == 0
        assert len(chunks.firsts) * chunks.length < 3500
        for utterance, first in zip(chunks.utterances, chunks.firsts, strict=True):
            assert 0 <= first <= lengths[utterance] - chunks.length
            seen[utterance][first : first + chunks.length] += 1
            shifts.add(first % subsampling)
    seen = np.concatenate(seen)
    assert seen.max() <= 2 and (seen == 1).mean() > 0.93
    assert seen.mean() == pytest.approx(1, abs=0.02)
    assert len(shifts) == subsampling


def test_nearly_all_batches_have_one_of_a_few_shapes(random):
    lengths = random.integers(40, 1500, 4000)
    batches = [
        batch for _ in range(3) for batch in epoch_of_chunks(lengths, 250, 20_000, 3, random)
    ]
    shapes = Counter((len(chunks.firsts), chunks.length) for chunks in batches)
    assert sum(count for _, count in shapes.most_common(8)) > 0.97 * len(batches)


@pytest.mark.parametrize("lengths", [[9], [9, 9, 12], [8, 700], [30] * 500])
def test_no_utterance_of_two_steps_is_left_out(random, lengths):
    batches = epoch_of_chunks(np.array(lengths), 250, 3000, 3, random)
    assert {place for chunks in batches for place in chunks.utterances} == set(range(len(lengths)))


def test_a_step_has_the_weight_that_its_middle_frame_has_in_the_alignment(experiment, model):
    trainer = replace(experiment.trainer, data=experiment.trainer.data.shortest(4))
    aligned = align_training_data(trainer, model, best_path=True)
    tree = tie_biphones(trainer, model, aligned, 3, 120, TreeConfig(min_frames=5))
    network = FactorisedTdnn(model.dimension, tree.num_states, 8, 2, 1)
    hybrid = model.with_emissions(network).replace(hmm=chain_hmm(model.hmm), tree=tree)
    (alignment,) = aligned.alignments
    numbered = replace(alignment, weights=alignment.frames.astype(np.float32))
    examples = Examples.of(hybrid, trainer.data, [numbered], LossConfig())
    weights = examples.numerators(Chunks(np.array([1, 0]), np.array([0, 5]), length=6)).weights
    second = trainer.data.utterances[0].length
    assert weights.tolist() == [[second + 1, second + 4], [6, 9]]


def test_masks_take_a_band_of_each_feature_and_a_share_of_the_time(random, device):
    frames = torch.ones(400, 100, 50, device=device)
    lost = spec_augment(frames, [10, 40], 0.01, MaskConfig(band=0.4, time=0.1), random).cpu() == 0
    gaps, bands = lost.all(2), lost.all(1)
    assert torch.equal(lost, gaps[:, :, None] | bands[:, None])
    assert gaps.float().mean() == pytest.approx(0.1, abs=0.015)
    for own in bands.float().split([10, 40], dim=1):
        assert own.mean() == pytest.approx(0.2, abs=0.02) and own.mean(1).max() <= 0.41
    assert spec_augment(frames, [50], 0.01, MaskConfig(band=0, time=0), random).all()
