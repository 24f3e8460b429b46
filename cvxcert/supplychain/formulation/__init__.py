"""A network in CVXPY: the constraints of a flow, and the sets of scenarios."""
