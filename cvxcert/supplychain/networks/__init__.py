"""From tables to a checked `Network`, and the histories, costs and probabilities that go with one."""
