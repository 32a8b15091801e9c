"""Alignment and forward-backward of whole batches, as Triton kernels and as tensor code."""
