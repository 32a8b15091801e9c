"""The first checks on a user's ``k2.Fsa``, whatever it is given as. Nothing here imports k2.

A ``name`` says which FSA it is, in errors.
"""

import sys
from typing import TYPE_CHECKING

from combo.common.errors import input_error

if TYPE_CHECKING:
    import k2
    from torch import Tensor


def is_k2_fsa(value: object) -> bool:
    return "k2" in sys.modules and isinstance(value, sys.modules["k2"].Fsa)


def single_fsa(fsa: "k2.Fsa", name: str) -> "k2.Fsa":
    """One FSA on the CPU, with arcs and usable scores. An FsaVec of one serves."""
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
    """The symbols of ``labels`` or ``aux_labels``, for each arc that has any but 0 and -1."""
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
    """Whether some arc writes a label other than the one that it reads."""
    if not hasattr(fsa, "aux_labels"):
        return False
    arcs, written = _real_labels(fsa, "aux_labels")
    return bool((written != fsa.labels[arcs]).any())


def word_side(fsa: "k2.Fsa") -> str:
    """Which labels hold the words, by name."""
    has_output = hasattr(fsa, "aux_labels") and hasattr(fsa, "aux_labels_sym")
    return "aux_labels" if has_output or is_transducer(fsa) else "labels"


def _real_labels(fsa: "k2.Fsa", side: str) -> tuple["Tensor", "Tensor"]:
    """The arc of each label above 0, and the label. An arc has several if they are ragged."""
    labels = getattr(fsa, side)
    if isinstance(labels, sys.modules["k2"].RaggedTensor):
        is_real = labels.values > 0
        return labels.shape.row_ids(1)[is_real].long(), labels.values[is_real]
    return (labels > 0).nonzero()[:, 0], labels[labels > 0]
