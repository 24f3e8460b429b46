"""Sets and distributions, and their geometry: counting, listing, vertices, and the furthest point in a direction."""
