"""Branching on the support of a solution: one solution serves every scenario that spares what it uses."""
