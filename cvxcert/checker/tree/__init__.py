"""The bound that a branch-and-bound tree proves: its splits cover the set, and each leaf bounds its part."""
