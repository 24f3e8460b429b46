"""The grids of the load-shedding benchmarks, and their known worst cases. The model is `examples/power_outages.py`."""

import cvxpy as cp

from examples import grids, power_outages
from examples.grids import Grid

FILES = {"case24": "pglib_opf_case24_ieee_rts", "case118": "pglib_opf_case118_ieee"}
# In MW, by grid and number of outages, from solving every scenario.
KNOWN_SHED = {("case24", 2): 194.0, ("case24", 3): 309.0, ("case118", 1): 184.0, ("case118", 2): 328.716}


def read_grid(name: str) -> Grid:
    return grids.read_grid(FILES[name])


def load_shedding(grid: Grid) -> tuple[cp.Problem, cp.Parameter]:
    """The least load to shed, and the Parameter that marks the lines that are out."""
    out = cp.Parameter(len(grid.lines), name="out")
    return power_outages.load_shedding(grid, out), out
