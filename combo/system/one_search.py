"""A network, and other models on its tree, as the streams of one model."""

from collections.abc import Sequence

from combo.common.errors import require
from combo.common.storage import fingerprint
from combo.emissions.utterance_streams import UtteranceStreams
from combo.features.front_end import FrontEnd
from combo.system.model import AcousticModel


def in_one_search(models: Sequence[AcousticModel], shares: Sequence[float]) -> AcousticModel:
    """The first is the network. ``shares`` add up to one, and weigh scores for each frame."""
    first = models[0]
    require(
        len({fingerprint(each.tree) for each in models}) == 1
        and not any(each.adaptations or each.adapted_layers for each in models),
        "A network's streams must share its tree, and be adapted only by a first pass.",
    )
    weights = [
        share * each.score_scale / first.score_scale * first.subsampling / each.subsampling
        for each, share in zip(models, shares, strict=True)
    ]
    streams, widths = [each.emissions for each in models], [each.dimension for each in models]
    return first.replace(
        front_end=FrontEnd.beside([each.front_end for each in models]),
        emissions=UtteranceStreams(streams, widths, weights),
    )
