"""Decisions that are made before the scenario is known."""
