"""Maximum-likelihood training of Gaussians, from a flat start to speaker-adaptive training."""
