"""Show that scenarios stay under a cutoff without an LP solve, by repairing one central solution.

``reduction`` and ``forms`` read what each failure does, ``centre`` finds the solution, ``effects``
tabulates how it responds, and ``active_set`` repairs and checks it. docs/mathematics.md has the method.
"""
