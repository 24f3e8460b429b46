"""Exact arithmetic, shared by the rules and the checker. Its behaviour is part of the certificate format."""
