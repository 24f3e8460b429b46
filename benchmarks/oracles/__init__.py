"""Random models with their true values, for the benchmarks and the tests. No value comes from cvxcert."""
