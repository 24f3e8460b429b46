"""Certificates: their file format, and a checker in exact arithmetic. Nothing here calls a solver."""
