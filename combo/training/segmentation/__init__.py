"""Cutting long training recordings into utterances."""
