"""What all the FSAs that combo gives out have in common."""

from collections.abc import Sequence
from typing import TypeVar

import k2
import numpy as np
import torch

from combo.common.errors import ComboError
from combo.fusion.ensemble import Ensemble
from combo.graphs.graph import FINAL

Kind = TypeVar("Kind")


def transducer(
    arcs: np.ndarray,
    aux_labels: np.ndarray,
    symbols: k2.SymbolTable,
    aux_symbols: k2.SymbolTable,
    **attributes: np.ndarray,
) -> k2.Fsa:
    """An arc-sorted FSA that shares no memory with its arguments."""
    fsa = k2.Fsa(torch.tensor(arcs))
    attributes["aux_labels"] = np.where(arcs[:, 2] == FINAL, FINAL, aux_labels)
    for name, values in attributes.items():
        kind = torch.float32 if values.dtype.kind == "f" else torch.int32  # which k2 carries along
        setattr(fsa, name, torch.tensor(values, dtype=kind))
    fsa.labels_sym, fsa.aux_labels_sym = symbols, aux_symbols
    return k2.arc_sort(fsa)


def symbol_table(names: Sequence[str]) -> k2.SymbolTable:
    table = k2.SymbolTable(eps=names[0])
    for label, name in enumerate(names):
        table.add(name, label)
    return table


def require_kind(system: object, kind: type[Kind], lacking: str) -> Kind:
    """``lacking`` is what a fusion that is not of this kind has no single one of."""
    if isinstance(system, kind):
        return system
    name = type(system).__name__
    if isinstance(system, Ensemble):
        raise ComboError(f"A {name} has no single {lacking}. Use each of its members.")
    raise ComboError(f"A system from combo.load is needed, not a {name}.")
