"""Frozen arrays: an LP that is affine in the scenario, its dual, a set, their natural units, and the tolerances."""
