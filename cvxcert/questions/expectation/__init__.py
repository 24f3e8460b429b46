"""Expected optima: under a distribution, in its tail, and at worst in a Wasserstein ball."""
