"""Building the parts of a model of transformers that follow its encoder, from plain tensors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

from combo.common.errors import ComboError, abridge, require
from combo.features.encoder_families import transformers

Part = TypeVar("Part", bound=nn.Module)


@contextmanager
def building(source: str) -> Iterator[None]:
    """Give the modules that the block builds shapes in place of weights, which take no memory.

    Raises:
        ComboError: The library refuses the settings of the model that ``source`` names.
    """
    version = transformers().__version__
    try:
        with torch.device("meta"):
            yield
    except Exception as error:  # transformers raises kinds of its own.
        raise ComboError(f"transformers {version} cannot build all of {source}: {error}") from error


def filled(part: Part, weights: Mapping[str, Tensor], source: str) -> Part:
    """Give a part from :func:`building` copies of its weights, as float32 on the CPU.

    Raises:
        ComboError: A weight is missing, or has another shape.
    """
    shapes = {name: weight.shape for name, weight in weights.items()}
    wanted = part.state_dict()
    faulty = [name for name in wanted if shapes.get(name) != wanted[name].shape]
    require(not faulty, f"{source} has no weights of the right shape for {abridge(faulty)}.")
    copies = {name: weights[name].detach().to("cpu", torch.float32, copy=True) for name in wanted}
    part.load_state_dict(copies, assign=True)
    return part.eval()
