"""Alignment, decoding and lattices, on either engine."""
