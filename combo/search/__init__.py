"""Alignment, decoding and lattices, on either engine.

Start with ``engine``, which says what a search offers. A search takes a ``Graph`` (Kaldi's HCLG)
and a ``Decodable``, and gives a ``Trellis`` (a state-level lattice). ``word_lattice`` turns that
into a ``Lattice`` of words, which ``rescoring`` and ``posteriors`` work on. The other modules
implement the two engines: ``k2_engine``, and ``native_engine`` with all the rest.
"""
