"""Audio files become samples here: decoding, resampling and the choice of channels."""
