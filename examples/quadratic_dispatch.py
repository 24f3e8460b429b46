"""The dearest DC dispatch after k outages, with the generators' own quadratic costs, and load shed at a price."""

import cvxpy as cp

import cvxcert as cc
from examples.grids import Grid, read_grid

SHED_PRICE = 200  # of a MWh


def model(grid: Grid, outages: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    buses, lines = grid.incidence.shape
    out, angle = cp.Parameter(lines, name="out"), cp.Variable(buses, name="angle")
    flow = cp.Variable(lines, bounds=[-grid.rating, grid.rating], name="flow")
    output = cp.Variable(len(grid.max_output), bounds=[0, grid.max_output], name="output")
    shed = cp.Variable(buses, bounds=[0, grid.load], name="shed")
    constraints = [
        grid.sites @ output + shed - grid.load == grid.incidence @ flow,
        flow == cp.multiply(1 - out, cp.multiply(1 / grid.reactance, grid.incidence.T @ angle)),
    ]
    linear = grid.price - grid.curvature * grid.max_output
    cost = (
        cp.sum(cp.multiply(grid.curvature, cp.square(output))) + linear @ output + SHED_PRICE * cp.sum(shed)
    )
    return cp.Problem(cp.Minimize(cost), constraints), cc.Binary(out, at_most=outages)


if __name__ == "__main__":
    print(cc.certify(*model(read_grid("pglib_opf_case24_ieee_rts"), outages=1)))
