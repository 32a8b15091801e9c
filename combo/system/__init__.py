"""One recogniser and its checkpoint."""
