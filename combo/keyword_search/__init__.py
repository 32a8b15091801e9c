"""Finding words and phrases in recordings that have no transcripts."""
