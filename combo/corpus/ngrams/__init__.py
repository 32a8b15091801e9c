"""N-gram models: their estimation from text, and their mixtures."""
