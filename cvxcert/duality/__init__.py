"""What needs LP duality: presolve, the RLT, and the worst case as one program. Nothing here schedules work."""
