"""System combination: the outputs of several recognisers, fused into one.

``rover`` votes among best paths, and ``fusions`` has the ways to fuse lattices. ``systems`` makes
one recogniser of several systems. For ``combo fuse``, ``files`` reads any recognisers' CTMs, and
``lattice_inputs`` their lattices and N-best lists.
"""
