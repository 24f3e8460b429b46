"""The inner LP on warm-started HiGHS, and the checks on its answers."""
