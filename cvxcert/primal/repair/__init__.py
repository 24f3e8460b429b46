"""Show that scenarios stay under a cutoff without an LP solve, by repairing one central solution.

``reduction`` and ``forms`` read what each failure does, ``centre`` finds the solution, and ``responses`` tabulates
how it moves. ``pairs`` bounds weakly interacting failures; ``active_set`` repairs the others.
``table`` holds all that for one centre, and ``repairer`` chooses the centres. docs/mathematics.md has the method.
"""
