"""Finite, proved ranges for the coordinates of a set that is written as rows."""
