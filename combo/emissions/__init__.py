"""Frames to the log-likelihoods of tied states."""
