"""CVXPY in and out: the only package that knows its internals."""
