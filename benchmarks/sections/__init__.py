"""Sections of `benchmarks.rlt` and `benchmarks.exact` on models other than supply chains."""
