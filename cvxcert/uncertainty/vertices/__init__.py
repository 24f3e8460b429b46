"""A continuous set as binaries, where its vertices are enough."""
