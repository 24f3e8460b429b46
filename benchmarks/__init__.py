"""Side-by-side measurements of cvxcert. Run each from the repository's root: `python -m benchmarks.exact`."""
