"""Each module turns one method of ``primal`` or ``duality`` into a task for the scheduler."""
