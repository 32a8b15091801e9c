"""The parts of a lexicon file: its rows, its columns and their phones."""
