"""The worst case of one inner problem over one set: the routes, and what they share."""
