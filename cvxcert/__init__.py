"""cvxcert."""
