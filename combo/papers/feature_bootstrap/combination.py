"""Models on one tree as the streams of one model."""

import copy
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

from combo.common.errors import require
from combo.common.ragged import splits_of
from combo.common.storage import fingerprint
from combo.emissions.streams import Streams
from combo.features.front_end import FrontEnd
from combo.features.layers import Branches
from combo.system.adaptation.fmllr import Fmllr, priors_of, speaker_independent
from combo.system.adaptation.mllr import Mllr
from combo.system.model import AcousticModel


def combine_streams(models: Sequence[AcousticModel]) -> AcousticModel:
    """One model that averages the log-likelihoods of ``models`` (Eq. 8), on the first's HMMs."""
    first, widths = models[0], [model.dimension for model in models]
    if len(models) == 1:
        return first
    require(
        len({(fingerprint(each.tree), not each.adaptation(Fmllr)) for each in models}) == 1,
        "Streams must share one tree, and be all speaker-adapted or none.",
    )
    require(not any(model.adaptation(Mllr) for model in models), "Streams cannot use MLLR.")
    weights = torch.full((first.tree.num_states, len(models)), 1 / len(models), device=first.device)

    def joined(parts: Sequence[nn.Module | None]) -> Streams:
        return Streams([copy.deepcopy(part) for part in parts if part is not None], widths, weights)

    combined = first.ml_model().replace(
        front_end=FrontEnd.beside([model.front_end for model in models]),
        emissions=joined([model.ml_model().emissions for model in models]),
    )
    if first.adaptation(Fmllr):
        independent = joined(list(map(speaker_independent, models)))
        priors = [prior for model in models for prior in priors_of(model)]
        is_whole = len(priors) == len(models)
        combined = combined.with_adaptation(Fmllr(independent, priors if is_whole else ()))
    if any(model.source for model in models):
        combined = combined.succeeded_by(joined([model.emissions for model in models]))
    if any(model.adapted_layers for model in models):
        columns = [list(range(*span)) for span in pairwise(splits_of(widths).tolist())]
        branches = Branches(columns, [model.adapted_layers for model in models])
        combined = combined.replace(adapted_layers=[branches])
    return combined
