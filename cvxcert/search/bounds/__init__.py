"""Ways to bound the worst case over a part of the set."""
