"""Points of a set, and the inner LP at many of them."""
