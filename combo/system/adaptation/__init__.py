"""The ways in which a model adapts to a speaker."""
