"""A training run: the ``Experiment`` that a method calls, and the machinery behind it.

``experiment`` is the interface. Its stages are kept by ``cache``, under the hashes of ``keys`` and
``code_keys``, and read what ``data`` prepares. ``evaluation`` makes systems of models, through
``decoding``, ``tuning`` and ``selection``, and the ``scoreboard`` enters them in the ``results``.
``tensorboard`` logs the curves and the error rates as they come. ``self_training`` runs a method
again and again, with the ``labels`` that its systems give to untranscribed speech.
"""
