"""Goel, Sainath, Ramabhadran, Olsen, Nahamoo and Kanevsky, "Incorporating sparse representation
phone identification features in automatic speech recognition using exponential families"."""
