"""Hydra configs, shipped in the wheel as ``combo.configs``."""
