"""Train HMM speech recognisers in PyTorch, and combine them.

The names in ``__all__``, and those in ``combo.extending``, are the public interface; the
subpackages are not. They load on first use, so that the command line starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from combo.checkpoint import load
    from combo.common.errors import ComboError
    from combo.comparison import rank_pairs
    from combo.rebuilding import rebuild_graph
    from combo.restructuring import Clustering, restructure
    from combo.scoring.hypotheses import Hypothesis
    from combo.system.system import System
    from combo.training.losses import MMILoss, MPELoss

__all__ = [
    "Clustering",
    "ComboError",
    "Hypothesis",
    "MMILoss",
    "MPELoss",
    "System",
    "load",
    "rank_pairs",
    "rebuild_graph",
    "restructure",
]
__version__ = "0.1.0"

_HOMES = {
    "Clustering": "combo.restructuring",
    "ComboError": "combo.common.errors",
    "Hypothesis": "combo.scoring.hypotheses",
    "MMILoss": "combo.training.losses",
    "MPELoss": "combo.training.losses",
    "System": "combo.system.system",
    "load": "combo.checkpoint",
    "rank_pairs": "combo.comparison",
    "rebuild_graph": "combo.rebuilding",
    "restructure": "combo.restructuring",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'combo' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
