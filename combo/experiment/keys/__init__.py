"""The key of a stage: a hash of its inputs, and of the code that it runs."""
