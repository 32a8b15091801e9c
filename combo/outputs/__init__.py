"""The files that combo writes for other tools: annotations, lattices and NIST's formats.

``annotations`` lays timed words out in tiers and writes new files, and ``drafts`` makes those words
from hypotheses. ``user_files`` puts them into a copy of a user's own file. Both write through
``elan`` and ``textgrid``.
"""
