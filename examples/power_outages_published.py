"""N-k security in the form behind the tables of Sundar, Coffrin, Nagarajan and Bent.

Each bus sheds a share of its load, exactly k lines are out, and power is in units of 100 MW. Their grids are
those of PGLib-OPF v18.08, as in the repository kaarthiksundar/resource-constrained-nk, which gives 4.00, 7.37,
11.05 and 14.21 for 2 to 5 outages on 24 buses. To use such a file: `python -m examples.power_outages_published FILE.m`.
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxcert as cc
from examples.grids import Grid, read_grid

BASE = 100  # MW


def susceptance(grid: Grid) -> np.ndarray:
    return grid.reactance / (grid.resistance**2 + grid.reactance**2)


def model(grid: Grid, outages: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    buses, lines = grid.incidence.shape
    out = cp.Parameter(lines, name="out")
    angle, flow = cp.Variable(buses, name="angle"), cp.Variable(lines, name="flow")
    output = cp.Variable(len(grid.max_output), nonneg=True, name="output")
    share, load = cp.Variable(buses, bounds=[0, 1], name="share"), grid.load / BASE
    constraints = [
        grid.sites @ output - grid.incidence @ flow == cp.multiply(load, 1 - share),
        output <= grid.max_output / BASE,
        cp.abs(flow) <= grid.rating / BASE,
        flow == cp.multiply(1 - out, cp.multiply(susceptance(grid), grid.incidence.T @ angle)),
    ]
    return cp.Problem(cp.Minimize(abs(load) @ share), constraints), cc.Binary(out, exactly=outages)


if __name__ == "__main__":
    file = Path(sys.argv[1]) if sys.argv[1:] else None
    grid = read_grid(file.stem, file.parent) if file else read_grid("pglib_opf_case24_ieee_rts")
    print(cc.certify(*model(grid, outages=2)))
