"""Waveforms to frames, as composable modules."""
