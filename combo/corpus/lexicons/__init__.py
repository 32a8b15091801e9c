"""The parts of a lexicon file, and pronunciations for the words that it lacks."""
