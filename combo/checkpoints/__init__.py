"""Checkpoints: opening those of any format, finding a run's best, and giving one new words."""
