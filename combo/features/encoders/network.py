"""An encoder's network from plain settings and tensors. Neither can name any code."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from combo.common.errors import ComboError, abridge, require
from combo.features.encoders.families import FAMILIES, Family, transformers

_MOST_LAYERS = 200


def family_of(settings: Mapping[str, Any], source: str) -> type[Family]:
    kind = settings.get("model_type")
    require(
        isinstance(kind, str) and kind in FAMILIES,
        f"{source} is a model of type {kind}. An encoder must be one of {', '.join(FAMILIES)}.",
    )
    return FAMILIES[str(kind)]


def depth_of(settings: Mapping[str, Any], source: str) -> int:
    key = family_of(settings, source).DEPTH
    depth = settings.get(key, 0)
    require(
        isinstance(depth, int) and 0 < depth <= _MOST_LAYERS,
        f"{source} must have {key} from 1 to {_MOST_LAYERS}, and has {depth!r}.",
    )
    return depth


def outline(settings: Mapping[str, Any], source: str) -> Family:
    """The network with shapes in place of weights, which takes no memory."""
    family, library = family_of(settings, source), transformers()
    from transformers.initialization import no_init_weights

    try:
        with torch.device("meta"), no_init_weights():
            return family(settings)
    except ComboError:
        raise
    except Exception as error:  # transformers has kinds of its own
        raise ComboError(
            f"transformers {library.__version__} cannot build {source} from its settings: {error}"
        ) from error


def build(settings: Mapping[str, Any], weights: Mapping[str, Tensor], source: str) -> Family:
    """``weights`` may hold more layers than ``settings`` ask for."""
    network = outline(settings, source)
    blanks = network.model.state_dict()
    faulty = [
        name
        for name, blank in blanks.items()
        if name not in weights or weights[name].shape != blank.shape
    ]
    require(
        not faulty,
        f"{source} lacks weights of the shape that transformers {transformers().__version__} "
        f"wants for {abridge(faulty)}. It is damaged, or needs another version of transformers.",
    )
    copies = {
        name: weights[name].detach().to("cpu", blank.dtype, copy=True)
        for name, blank in blanks.items()
    }
    network.model.load_state_dict(copies, assign=True)
    if any(each.is_meta for each in network.buffers()):  # tables that are computed, not stored
        network = type(network)(settings)
        network.model.load_state_dict(copies)
    return network.eval()
