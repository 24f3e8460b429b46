"""The inner LP at one scenario after another, and the checks on each answer."""
