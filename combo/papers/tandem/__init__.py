"""Plahl, Schlüter and Ney, "Improved acoustic feature combination for LVCSR by neural networks"."""
