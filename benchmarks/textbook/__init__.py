"""What a researcher would write by hand for each model of `examples/`, without cvxcert's methods.

Each competitor takes the example's data and a time limit, and returns an `Interval` or a `Measurement`. `generic.py`
has the methods that take any model.
"""
