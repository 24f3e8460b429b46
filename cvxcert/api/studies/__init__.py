"""``explain``, ``sweep``, ``margin`` and ``rank``: from one number to the tables of a paper."""
