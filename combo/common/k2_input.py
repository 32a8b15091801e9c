"""The first checks on a ``k2.Fsa`` that a user gives as a grammar, a topology or a lattice.

Nothing here imports k2, which anyone who has an FSA has imported already. The argument ``name``
says which FSA it is, for errors.
"""

import sys
from typing import TYPE_CHECKING

from combo.common.errors import input_error

if TYPE_CHECKING:
    import k2
    from torch import Tensor


def is_k2_fsa(value: object) -> bool:
    """Return whether ``value`` is a ``k2.Fsa``, without importing k2."""
    return "k2" in sys.modules and isinstance(value, sys.modules["k2"].Fsa)


def single_fsa(fsa: "k2.Fsa", name: str) -> "k2.Fsa":
    """Check that ``fsa`` has arcs and usable scores, and return it on the CPU.

    An FsaVec of one FSA gives that FSA.
    """
    if not is_k2_fsa(fsa):
        raise input_error(name, f"a k2.Fsa is needed, not a {type(fsa).__name__}")
    if len(fsa.shape) == 3:
        if fsa.shape[0] != 1:
            raise input_error(name, f"this is an FsaVec of {fsa.shape[0]}. Give one of its FSAs")
        fsa = fsa[0]
    if not fsa.num_arcs:
        raise input_error(name, "the FSA has no arcs")
    if not (fsa.scores < float("inf")).all():
        raise input_error(name, "some scores are NaN or plus infinity")
    return fsa.to("cpu")


def symbols_by_arc(fsa: "k2.Fsa", side: str, name: str) -> dict[int, list[str]]:
    """Return the symbols on each arc that has any label but 0 and -1, by the arc's index.

    Args:
        side: Either ``labels`` or ``aux_labels``. The FSA must have a symbol table for it.
    """
    table = getattr(fsa, f"{side}_sym", None)
    if table is None:
        raise input_error(name, f"its {side} have no words. Set {side}_sym to their k2.SymbolTable")
    arcs, labels = _real_labels(fsa, side)
    symbols: dict[int, list[str]] = {}
    for arc, label in zip(arcs.tolist(), labels.tolist(), strict=True):
        if label not in table:
            raise input_error(name, f"{side}_sym has no symbol for {label}")
        symbols.setdefault(arc, []).append(str(table[label]))
    return symbols


def is_transducer(fsa: "k2.Fsa") -> bool:
    """Return whether some arc writes a label other than the one that it reads."""
    if not hasattr(fsa, "aux_labels"):
        return False
    arcs, output_labels = _real_labels(fsa, "aux_labels")
    return bool((output_labels != fsa.labels[arcs]).any())


def word_side(fsa: "k2.Fsa") -> str:
    """Return the name of the attribute that holds the words: ``labels`` or ``aux_labels``."""
    has_output = hasattr(fsa, "aux_labels") and hasattr(fsa, "aux_labels_sym")
    return "aux_labels" if has_output or is_transducer(fsa) else "labels"


def _real_labels(fsa: "k2.Fsa", side: str) -> tuple["Tensor", "Tensor"]:
    """Return the arc of each label above 0, and the label. A ragged arc may have several."""
    labels = getattr(fsa, side)
    if isinstance(labels, sys.modules["k2"].RaggedTensor):
        is_real = labels.values > 0
        return labels.shape.row_ids(1)[is_real].long(), labels.values[is_real]
    return (labels > 0).nonzero()[:, 0], labels[labels > 0]
