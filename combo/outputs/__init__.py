"""The files that combo writes for other tools: annotations, lattices and NIST's formats."""
