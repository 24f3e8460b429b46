"""Probability distributions over the values of Parameters."""
