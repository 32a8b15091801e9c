"""Decoding audio files, and what can be told from their samples."""
