"""The parts of ``benchmark.py``: its inputs, and each contender's side of each task."""
