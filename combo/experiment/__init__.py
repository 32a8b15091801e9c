"""The stage cache, evaluation and results of a run."""
