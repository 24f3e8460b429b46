"""Inner LPs from other fields, written in CVXPY as their users would write them."""
