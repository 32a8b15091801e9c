"""A run's results for people: advice, tables for the terminal, and one self-contained page."""
