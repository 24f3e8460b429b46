"""Show that scenarios stay under a cutoff without an LP solve, by repairing one central solution.

``reduction`` and ``forms`` read what each failure does, ``centre`` finds the solution, and ``responses`` tabulates
how it moves. ``pairs`` bounds weakly interacting failures; ``active_set`` repairs the others.
``repairer`` chooses the centres, and holds all that for each. docs/mathematics.md has the method.
"""
