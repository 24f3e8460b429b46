"""The certificate format and its checker. It calls no solver, and what a released rule does never changes."""
