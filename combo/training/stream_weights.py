"""Models on one tree as the streams of one model, and the streams' weights in each state."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.parallel import shared_map
from combo.common.storage import fingerprint
from combo.emissions.streams import Streams, lp_weights
from combo.features.front_end import FrontEnd
from combo.features.layers import Branches
from combo.system.fmllr import adapt_anew
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, Fit, Trainer


def combine_streams(models: Sequence[AcousticModel]) -> AcousticModel:
    """One model that averages the log-likelihoods of ``models`` (Eq. 8), on the first's HMMs."""
    first, widths = models[0], [model.dimension for model in models]
    if len(models) == 1:
        return first
    require(
        len({(fingerprint(model.tree), model.unadapted is None) for model in models}) == 1,
        "Streams must share one tree, and be all speaker-adapted or none.",
    )
    require(all(model.regression_tree is None for model in models), "Streams cannot use MLLR.")
    weights = torch.full((first.tree.num_states, len(models)), 1 / len(models), device=first.device)

    def joined(parts: Sequence[nn.Module | None]) -> Streams:
        return Streams([copy.deepcopy(part) for part in parts if part is not None], widths, weights)

    front_end = FrontEnd.beside([model.front_end for model in models])
    emissions = joined([model.emissions for model in models])
    combined = AcousticModel(
        front_end, first.hmm, first.tree, emissions, score_scale=first.score_scale
    )
    if first.unadapted is not None:
        combined.unadapted = joined([model.unadapted for model in models])
    if any(model.guide is not None for model in models):
        combined.guide = joined([model.guiding().emissions for model in models])
    if any(model.offsets is not None for model in models):
        chains = [[] if model.offsets is None else [model.offsets] for model in models]
        columns = [list(range(own.start, own.stop)) for own in emissions.columns]
        combined.offsets = Branches(columns, chains)
    return combined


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
