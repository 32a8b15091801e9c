"""Acoustic scores: from frames to the log-likelihoods of tied states, which Kaldi calls pdfs.

``base`` has the interfaces and the decodable. ``gaussian`` (on ``mixtures``), ``tdnn`` and
``streams`` are the models, and ``mllr`` is MLLR. The other modules score mixtures fast.
"""
