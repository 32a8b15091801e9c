"""Cutting long training recordings into utterances.

Start with ``segmenter``, which finds where each transcript lies in its recording. Where there is no
model to do that with, ``flat_start`` makes the first alignment. The search that both build on is in
``combo.system.coarse_search``.
"""
