"""Find the witnesses with which the rules apply to an LP. Nothing here calls a solver."""
