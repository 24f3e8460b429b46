"""The uncertainty sets that users write, and their translation into polytopes."""
