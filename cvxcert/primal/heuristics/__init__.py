"""Searches for bad scenarios. They raise the incumbent, and never touch a bound."""
