import pytest
import torch

import combo
from combo.config.corpus import CorpusConfig
from combo.config.decoding import Pruning
from combo.config.training import GaussianConfig
from combo.corpus.loading import load_split
from combo.emissions.gaussian import GaussianMixtures
from combo.features.fmpe import FeatureOffsets
from combo.system.aligner import BEST_PATH, Aligner
from combo.training.ebw_fmpe import (
    SupervisedData,
    indirect_table,
    offset_gradients,
    sequence_statistics,
)
from combo.training.gmm_initialisation import state_statistics
from combo.training.mmi_mpe_losses import Mmi, Mpe
from combo.training.mmi_mpe_supervision import LatticeMaker
from combo.training.trainer import Fit

FLOORS = GaussianConfig(variance_floor=1e-9, min_occupancy=20)


@pytest.mark.parametrize("criterion", [Mmi(0.05, 0.1), Mpe(0.05)])
def test_the_gradient_is_the_loss_s_when_the_gaussians_follow_the_features(
    demo_run, demo_root, tmp_path, engine, device, criterion
):
    """With one Gaussian in a state, re-estimation is exact, so differences can check it."""
    system = combo.load(demo_run / "systems" / "mono", device)
    batches = system.batches(list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:30])
    data, model = batches.data, system.model
    aligner = Aligner(model, system.vocabulary, engine, BEST_PATH)
    SupervisedData.write(
        tmp_path, data, LatticeMaker(aligner, system.weak_lm, Pruning(20, 12, 500, 0.05))
    )
    supervised = SupervisedData.open(tmp_path, data)
    alignments = [supervised.supervision(index).reference for index in range(len(data))]
    single = GaussianMixtures.single(
        state_statistics(model.front_end, data, alignments, system.num_states), FLOORS
    )
    start = FeatureOffsets.untrained(
        single.means[:3], single.log_variances[:3], single.means.new_full((3,), -1.1)
    )
    start.inner.data.normal_(0, 1e-3)

    def refitted(step):
        inner, outer = step.split([start.inner.numel(), start.outer.numel()])
        offsets = start.with_layers(
            start.inner + inner.view_as(start.inner), start.outer + outer.view_as(start.outer)
        )
        moved = model.replace(emissions=single, adapted_layers=[offsets])
        moved = moved.replace(
            emissions=single.update(Fit(moved, data, alignments).statistics(), FLOORS)
        )
        return moved, sequence_statistics(moved, supervised, criterion, engine)

    here, sums = refitted(single.means.new_zeros(start.inner.numel() + start.outer.numel()))
    indirect = indirect_table(here.emissions, sums, FLOORS)
    gradient, sizes = offset_gradients(here, supervised, criterion, engine, indirect)
    direct, _ = offset_gradients(here, supervised, criterion, engine, torch.zeros_like(indirect))
    step = 0.003 * gradient / gradient.norm()
    gain = (refitted(-step)[1].loss - refitted(step)[1].loss).item() / 2
    assert (gradient @ step).item() == pytest.approx(gain, rel=0.03)
    assert (direct @ step).item() != pytest.approx(gain, rel=0.1)
    assert (gradient.abs() <= sizes * 1.001).all()
