"""Pairs what the formats read with recordings: finds the audio, and chooses tiers and columns."""
