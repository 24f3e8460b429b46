"""The first-level RLT of a bilinear program. Nothing here knows of duals, or calls a solver."""
