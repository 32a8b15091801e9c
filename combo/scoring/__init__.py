"""Hypotheses, their word and character error rates, and how sure those rates are.

``hypotheses`` and ``ctm`` hold a recogniser's output, and ``phrases`` divides it into phrases.
``errors`` counts errors as NIST's sclite does, ``sclite`` adds its alternations, and
``significance`` gives intervals. For ``combo score``, ``references`` and ``without_audio`` read
users' files, and ``files`` pairs and scores them.
"""
