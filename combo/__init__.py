"""Train HMM speech recognisers in PyTorch, and combine them.

The names in ``__all__``, and those in ``combo.extending``, are the public interface; the
subpackages are not. They load on first use, so that the command line starts without torch.
"""

import gc
import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from combo.api.alignment import align_files
    from combo.api.comparison import compare
    from combo.api.corpus import load_corpus
    from combo.api.drafts import draft, write_drafts
    from combo.api.evaluation import evaluate
    from combo.api.pretrained import from_pretrained
    from combo.api.sharing import upload
    from combo.api.training import train
    from combo.checkpoints.loading import load
    from combo.checkpoints.rebuilding import rebuild_graph
    from combo.common.errors import ComboError
    from combo.config.phrases import PhraseConfig
    from combo.features.speakers import Speaker
    from combo.keyword_search.index import SearchIndex
    from combo.papers.bagging_restructuring import Clustering, restructure
    from combo.papers.word_graph import rank_pairs, unite_word_graphs
    from combo.scoring.hypotheses import Hypothesis, Phrase
    from combo.system.recogniser import Recogniser
    from combo.system.system import System
    from combo.system.whisper import WhisperRecogniser
    from combo.system.word_lattices import WordLattice
    from combo.training.gaussian_fine_tuning import map_adapt, train_fmpe
    from combo.training.gaussian_optimiser import GaussianOptimiser
    from combo.training.lattice_free_loss import LatticeFreeLoss
    from combo.training.mmi_mpe_losses import MMILoss, MPELoss
    from combo.training.speech_dataset import SpeechDataset

__all__ = [
    "Clustering",
    "ComboError",
    "GaussianOptimiser",
    "Hypothesis",
    "LatticeFreeLoss",
    "MMILoss",
    "MPELoss",
    "Phrase",
    "PhraseConfig",
    "Recogniser",
    "SearchIndex",
    "Speaker",
    "SpeechDataset",
    "System",
    "WhisperRecogniser",
    "WordLattice",
    "align_files",
    "compare",
    "draft",
    "evaluate",
    "from_pretrained",
    "load",
    "load_corpus",
    "map_adapt",
    "rank_pairs",
    "rebuild_graph",
    "restructure",
    "train",
    "train_fmpe",
    "unite_word_graphs",
    "upload",
    "write_drafts",
]
__version__ = "0.1.0"

# A thread that waits for work would spin, and take the core from one that has some. The libraries
# read these as they load.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# The module of each public name, which is imported when the name is first used.
_MODULES = {
    "Clustering": "combo.papers.bagging_restructuring",
    "ComboError": "combo.common.errors",
    "GaussianOptimiser": "combo.training.gaussian_optimiser",
    "Hypothesis": "combo.scoring.hypotheses",
    "LatticeFreeLoss": "combo.training.lattice_free_loss",
    "MMILoss": "combo.training.mmi_mpe_losses",
    "MPELoss": "combo.training.mmi_mpe_losses",
    "Phrase": "combo.scoring.hypotheses",
    "PhraseConfig": "combo.config.phrases",
    "Recogniser": "combo.system.recogniser",
    "SearchIndex": "combo.keyword_search.index",
    "Speaker": "combo.features.speakers",
    "SpeechDataset": "combo.training.speech_dataset",
    "System": "combo.system.system",
    "WhisperRecogniser": "combo.system.whisper",
    "WordLattice": "combo.system.word_lattices",
    "align_files": "combo.api.alignment",
    "compare": "combo.api.comparison",
    "draft": "combo.api.drafts",
    "evaluate": "combo.api.evaluation",
    "from_pretrained": "combo.api.pretrained",
    "load": "combo.checkpoints.loading",
    "load_corpus": "combo.api.corpus",
    "map_adapt": "combo.training.gaussian_fine_tuning",
    "rank_pairs": "combo.papers.word_graph",
    "rebuild_graph": "combo.checkpoints.rebuilding",
    "restructure": "combo.papers.bagging_restructuring",
    "train": "combo.api.training",
    "train_fmpe": "combo.training.gaussian_fine_tuning",
    "unite_word_graphs": "combo.papers.word_graph",
    "upload": "combo.api.sharing",
    "write_drafts": "combo.api.drafts",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'combo' has no attribute {name!r}")
    # The garbage collector would go through torch's objects many times while they are imported.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        value = getattr(importlib.import_module(_MODULES[name]), name)
    finally:
        if was_collecting:
            gc.enable()
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
