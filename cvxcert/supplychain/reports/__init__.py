"""A result in the network's own names: what fails, who goes short, and why."""
