"""Get a system's graphs and lattices as ``k2.Fsa``, and rescore or fuse lattices of your own.

Importing this needs k2. For example::

    from combo import fsa

    lattice = fsa.lattices(combo.load("exp"), cuts)["utterance-1"]
    k2.shortest_path(k2.create_fsa_vec([lattice]), use_double_scores=True)
"""

from combo.common.errors import ComboError
from combo.search.engine import k2_advice


class MissingK2(ComboError, ImportError):
    """The error if k2 cannot load. Code that can do without k2 may catch it as an ImportError."""


try:
    import k2  # noqa: F401
except Exception as error:  # Its kind depends on what does not match this torch.
    raise MissingK2(f"combo.fsa needs k2, which cannot load ({error}). {k2_advice()}") from error
else:
    from combo.fsa.graphs import decoding_graph, hmm, topology, training_graph
    from combo.fsa.lattices import dense_scores, fuse, lattices, rescore_acoustics, rescore_lm

__all__ = [
    "decoding_graph",
    "dense_scores",
    "fuse",
    "hmm",
    "lattices",
    "rescore_acoustics",
    "rescore_lm",
    "topology",
    "training_graph",
]
