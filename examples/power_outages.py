"""N-k security: the most load, in MW, that k line outages force a grid to shed under DC power flow.

An outage switches off a line's row of Ohm's law. Papers write that as a product or with a big-M, as Yuan, Zhao
and Zeng (2014) do, and cvxcert takes either.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc
from examples.grids import Grid, read_grid

_WIDEST_ANGLE = 200 * np.pi  # 2 pi, on a base of 100 MW


def load_shedding(grid: Grid, out: cp.Expression, big_m: bool = False) -> cp.Problem:
    """The least load to shed when the lines with `out == 1` are gone."""
    angle, flow = cp.Variable(len(grid.load), name="angle"), cp.Variable(len(grid.lines), name="flow")
    output = cp.Variable(len(grid.max_output), bounds=[0, grid.max_output], name="output")
    # A negative load is generation, which may be turned down for free.
    shed = cp.Variable(
        len(grid.load), bounds=[np.minimum(grid.load, 0), np.maximum(grid.load, 0)], name="shed"
    )
    by_ohm = cp.multiply(1 / grid.reactance, grid.incidence.T @ angle)
    constraints = [grid.sites @ output + shed - grid.load == grid.incidence @ flow]
    if big_m:
        constraints += [
            cp.abs(flow - by_ohm) <= cp.multiply(_WIDEST_ANGLE / abs(grid.reactance), out),
            cp.abs(flow) <= cp.multiply(grid.rating, 1 - out),
        ]
    else:
        constraints += [flow == cp.multiply(1 - out, by_ohm), cp.abs(flow) <= grid.rating]
    return cp.Problem(cp.Minimize((grid.load > 0) @ shed), constraints)


def model(grid: Grid, outages: int, big_m: bool = False) -> tuple[cp.Problem, cc.UncertaintySet]:
    out = cp.Parameter(len(grid.lines), name="out")
    return load_shedding(grid, out, big_m), cc.Binary(out, at_most=outages)


if __name__ == "__main__":
    print(cc.certify(*model(read_grid("pglib_opf_case24_ieee_rts"), outages=2)))
