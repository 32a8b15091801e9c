"""Models on one tree as the streams of one model."""

import copy
from collections.abc import Sequence

import torch
from torch import nn

from combo.common.errors import require
from combo.common.storage import fingerprint
from combo.emissions.streams import Streams
from combo.features.front_end import FrontEnd
from combo.features.layers import Branches
from combo.system.model import AcousticModel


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
