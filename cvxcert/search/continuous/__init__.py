"""Spatial branch and bound, for continuous sets whose vertices are not enough or are too many."""
