"""Covariances among the levels of a group, each a `LevelPrior`."""
