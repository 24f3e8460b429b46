"""The questions that the public functions ask, each on the one scheduler."""
