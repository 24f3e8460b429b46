"""The models of `python -m benchmarks.wide`. Each function draws seeded data, and returns a question's arguments."""
