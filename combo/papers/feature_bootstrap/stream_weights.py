"""Models on one tree as the streams of one model, and the streams' weights in each state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from combo.common.parallel import shared_map
from combo.emissions.streams import Streams, lp_weights
from combo.system.adaptation.fmllr import adapt_anew
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, Fit, Trainer


def stream_costs(fit: Fit) -> Tensor:
    """Each stream's negative log-likelihood of each state's frames: (tied states, streams)."""
    streams = fit.model.emissions
    assert isinstance(streams, Streams)
    zeros = torch.zeros_like(streams.weights, dtype=torch.float64)

    def costs(index: int) -> Tensor:
        rows, states, weights = fit.alignments[index].occupancy(fit.data.device)
        scores = streams.stream_scores(fit.model.frames(fit.data[index]).values, rows, states)
        return zeros.index_add(0, states, -(scores * weights[:, None]).double())

    return sum(shared_map(costs, range(len(fit.data)), "Stream weights"), zeros)


def train_stream_weights(
    trainer: Trainer,
    equal: AcousticModel,
    aligned: Aligned,
    constraints: Sequence[tuple[float, float]],
    iterations: int,
) -> list[AcousticModel]:
    """For each (power, total) of Eq. 9, the model after EM on its weights, from equal ones.

    ``aligned`` serves only to find the speakers' transforms.
    """
    streams, data = equal.emissions, adapt_anew(equal, trainer.data, aligned.alignments)
    assert isinstance(streams, Streams)
    first_costs, models = stream_costs(trainer.align(equal, data)), []
    for power, total in constraints:
        model = equal
        for iteration in range(iterations):
            costs = stream_costs(trainer.align(model, data)) if iteration else first_costs
            weights = lp_weights(costs, power, total)
            model = equal.succeeded_by(Streams(streams.streams, streams.widths, weights))
        models.append(model)
    return models
