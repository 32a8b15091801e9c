"""Cui, Xue, Xiang and Zhou, "A study of bootstrapping with multiple acoustic features for improved
automatic speech recognition"."""
