"""FSAs to and from k2, and the choice of their best arcs on the device."""

from collections.abc import Sequence
from dataclasses import fields

import k2
import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import splits_of
from combo.features.frames import Frames
from combo.graphs.graph import Fsa, Kind

NO_BEAM = 1e10  # under an infinite one, k2 keeps impossible arcs and makes an invalid FSA
_ROUNDING = 1e-6


def to_k2(fsa: Fsa) -> k2.Fsa:
    """A graph, trellis or lattice as a ``k2.Fsa``, with its attributes under the same names."""
    result = k2.Fsa(torch.from_numpy(fsa.arcs.copy()))
    for field in fields(fsa)[1:]:
        setattr(result, field.name, torch.from_numpy(getattr(fsa, field.name).copy()))
    return result


def from_k2(fsa: k2.Fsa, kind: type[Kind]) -> Kind:
    """The inverse of :func:`to_k2`."""
    values = [fsa.arcs.values(), *(getattr(fsa, field.name) for field in fields(kind)[1:])]
    return kind(*(value.detach().cpu().numpy().copy() for value in values))


def vector(fsas: Sequence[Fsa], device: torch.device) -> k2.Fsa:
    """The FSAs as one FsaVec, in the same order. Each arc's ``place`` is that in its own FSA."""
    # k2's flat form of an FsaVec: its count, a spare, two rows of splits, and then the arcs.
    state_splits = splits_of([fsa.num_states for fsa in fsas])
    arc_splits = splits_of([len(fsa.arcs) for fsa in fsas])
    header = np.concatenate([[len(fsas), 0], state_splits, arc_splits]).astype(np.int32)
    result = k2.Fsa(torch.from_numpy(np.concatenate([header, *(fsa.arcs.ravel() for fsa in fsas)])))
    places = [np.arange(len(fsa.arcs), dtype=np.int32) for fsa in fsas]
    result.place = torch.from_numpy(np.concatenate(places))
    return result.to(device)


def dense_vector(scores: Frames) -> k2.DenseFsaVec:
    """Every utterance must have a frame."""
    segments = np.stack([np.zeros_like(scores.lengths), scores.splits[:-1], scores.lengths], 1)
    return k2.DenseFsaVec(scores.values.float()[None], torch.from_numpy(segments).int())


def owners(fsas: k2.Fsa) -> Tensor:
    """For each arc of an FsaVec, the number of its FSA."""
    shape = fsas.arcs.shape()
    return shape.row_ids(1).long()[shape.row_ids(2).long()]


def within_beam(lattices: k2.Fsa, beam: float) -> Tensor:
    """Which arcs of an acyclic FsaVec lie on a path within ``beam`` of their lattice's best."""
    shortfalls = lattices.get_arc_post(use_double_scores=True, log_semiring=False)
    return shortfalls >= -min(beam, NO_BEAM) - _ROUNDING


def to_host(values: Tensor, owners: Tensor, count: int) -> list[np.ndarray]:
    """The values of arcs, split among their ``count`` FSAs."""
    ends = torch.bincount(owners, minlength=count).cumsum(0).tolist()
    return np.split(values.cpu().numpy(), ends[:-1])
