"""A system's graphs and lattices as ``k2.Fsa``, and what combo does with lattices of your own.

>>> from combo import fsa
>>> lattice = fsa.lattices(combo.load("exp"), cuts)["utterance-1"]
>>> k2.shortest_path(k2.create_fsa_vec([lattice]), use_double_scores=True)
"""

from combo.common.errors import ComboError
from combo.search.engine import k2_advice


class MissingK2(ComboError, ImportError):
    """Code that can do without k2 may catch this as it does any failed import."""


try:
    import k2  # noqa: F401
except Exception as error:  # whose kind depends on what does not match this torch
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
