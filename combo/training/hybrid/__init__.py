"""Networks as emissions, after Povey et al., "Purely sequence-trained neural networks for ASR
based on lattice-free MMI"."""
