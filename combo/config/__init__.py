"""The settings of every verb and method, with their defaults and their checks.

These modules import neither torch nor NumPy, so that ``--help`` answers at once.
"""
