"""Word lattices whose arcs keep their alignments, so that another model can score them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from combo.common.ragged import expand, rows_of, splits_of
from combo.common.storage import storable
from combo.emissions.decodable import Decodable
from combo.search.lattice import Lattice


@dataclass(frozen=True)
class AlignedLattice:
    """A step is one frame of one arc. Steps lie arc after arc."""

    lattice: Lattice
    states: np.ndarray  # the tied state of each step
    transitions: np.ndarray

    @staticmethod
    def empty() -> "AlignedLattice":
        return AlignedLattice(Lattice.empty(), np.zeros(0, np.int32), np.zeros(0, np.int32))

    @cached_property
    def splits(self) -> np.ndarray:
        """Arc -> its steps."""
        return splits_of(self.lattice.ends - self.lattice.starts)

    @cached_property
    def arcs(self) -> np.ndarray:
        """The arc of each step."""
        return rows_of(self.splits)

    @cached_property
    def frames(self) -> np.ndarray:
        """The frame of each step."""
        return np.arange(len(self.arcs)) + (self.lattice.starts - self.splits[:-1])[self.arcs]

    def beside(self, path: "AlignedLattice") -> tuple["AlignedLattice", np.ndarray]:
        """This lattice with a one-path lattice added from start to end, and that path's arcs."""
        ours, theirs = self.lattice, path.lattice
        added, final = theirs.num_states - 2, ours.num_states - 1
        first, second = ours.arcs.copy(), theirs.arcs.copy()
        first[ours.targets == final, 1] += added
        second[:, :2] += (final - 1) * (second[:, :2] > 0)
        attributes = ([getattr(each, f.name) for each in (ours, theirs)] for f in fields(ours)[1:])
        both = Lattice(np.concatenate([first, second]), *map(np.concatenate, attributes))
        order = np.argsort(both.sources, kind="stable")
        _, steps = expand(splits_of(both.ends - both.starts), order)
        joined = AlignedLattice(
            both.subset(order),
            np.concatenate([self.states, path.states])[steps],
            np.concatenate([self.transitions, path.transitions])[steps],
        )
        return joined, np.flatnonzero(order >= len(first))


@storable
@dataclass(frozen=True)
class LatticeBatch:
    """The lattices of a batch, and the distinct (frame, tied state) cells that their steps use."""

    lattices: list[Lattice]
    cell_frames: np.ndarray  # counted through the batch, and sorted
    cell_states: np.ndarray
    step_cells: np.ndarray

    @staticmethod
    def of(aligned: Sequence[AlignedLattice], first_frames: Sequence[int]) -> "LatticeBatch":
        pairs = zip(aligned, first_frames, strict=True)
        frames = np.concatenate(
            [np.zeros(0, np.int64), *(each.frames + first for each, first in pairs)]
        )
        states = np.concatenate([np.zeros(0, np.int32), *(each.states for each in aligned)])
        width = states.max(initial=0) + 1
        cells, step_cells = np.unique(frames * width + states, return_inverse=True)
        columns = (each.astype(np.int32) for each in (*np.divmod(cells, width), step_cells))
        return LatticeBatch([each.lattice for each in aligned], *columns)

    def cells(self, device: torch.device) -> tuple[Tensor, Tensor]:
        frames, states = torch.from_numpy(self.cell_frames), torch.from_numpy(self.cell_states)
        return frames.to(device).long(), states.to(device).long()

    def cell_scores(self, decodable: Decodable) -> Tensor:
        return decodable.pairs(*self.cells(decodable.device))

    def arc_scores(self, cell_scores: Tensor) -> Tensor:
        """The acoustic score of each arc of each lattice, in float64."""
        sizes = np.concatenate([lattice.ends - lattice.starts for lattice in self.lattices])
        arcs, cells = (
            torch.from_numpy(index).to(cell_scores.device).long()
            for index in (rows_of(splits_of(sizes)), self.step_cells)
        )
        steps = cell_scores.double().index_select(0, cells)
        return steps.new_zeros(len(sizes)).index_add(0, arcs, steps)

    @torch.no_grad()
    def rescored(self, decodable: Decodable) -> list[Lattice]:
        """The lattices with the acoustic scores of ``decodable``."""
        scores = self.arc_scores(self.cell_scores(decodable)).float().cpu().numpy()
        parts = np.split(scores, np.cumsum([len(lattice.arcs) for lattice in self.lattices])[:-1])
        return [replace(a, acoustic_scores=b) for a, b in zip(self.lattices, parts, strict=True)]
