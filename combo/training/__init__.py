"""Functions from a model and data to a better model."""
