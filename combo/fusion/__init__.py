"""System combination: the outputs of several recognisers, fused into one.

``rover`` votes on words, ``letters`` votes on letters, and ``fusions`` has the ways to fuse
lattices. ``systems`` makes one recogniser of several systems of one run. For ``combo fuse``,
``files`` reads any recognisers' CTMs, and ``lattice_inputs`` their lattices and N-best lists.

For ``method=combine``, ``combination`` makes one recogniser of any others. ``calibration`` puts
their confidences on one scale, and ``weighting`` finds on dev how much each should count.
"""
