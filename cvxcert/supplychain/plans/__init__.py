"""Adding capacity, why that may be impossible, and tables by the number of failures."""
