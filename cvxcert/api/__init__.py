"""The public functions: each checks its arguments, reads the model, runs a search, and names the answer."""
