"""The probability of a violation, between certain bounds."""
