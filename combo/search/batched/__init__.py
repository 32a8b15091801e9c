"""Alignment and forward-backward as batched tensor operations, which run on any device."""
