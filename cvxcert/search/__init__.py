"""The routes to a bound or a worst case. Everything here minimises, and works on arrays."""
