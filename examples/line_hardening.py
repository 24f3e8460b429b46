"""Defender, attacker, operator: harden a few lines, so that the worst outages shed the least load.

After Yuan, Zhao and Zeng (2014). The set says that a hardened line cannot fail, which needs no big-M.
"""

import cvxpy as cp

import cvxcert as cc
from examples.grids import Grid, read_grid
from examples.power_outages import load_shedding

Model = tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]


def model(grid: Grid, outages: int, budget: int) -> Model:
    out = cp.Parameter(len(grid.lines), name="out")
    hardened = cp.Variable(len(grid.lines), boolean=True, name="hardened")
    operation = load_shedding(grid, out)
    problem = cp.Problem(operation.objective, [*operation.constraints, cp.sum(hardened) <= budget])
    return problem, cc.Binary(out, [out <= 1 - hardened], at_most=outages), [hardened]


def model_with_big_m(grid: Grid, outages: int, budget: int) -> Model:
    """As the paper writes it: any line may be attacked, and an attack on a hardened one has no effect."""
    attacked = cp.Parameter(len(grid.lines), name="attacked")
    hardened = cp.Variable(len(grid.lines), boolean=True, name="hardened")
    # With the big-M, `hardened` multiplies no other Variable.
    operation = load_shedding(grid, cp.multiply(attacked, 1 - hardened), big_m=True)
    problem = cp.Problem(operation.objective, [*operation.constraints, cp.sum(hardened) <= budget])
    return problem, cc.Binary(attacked, at_most=outages), [hardened]


if __name__ == "__main__":
    print(cc.design(*model(read_grid("pglib_opf_case5_pjm"), outages=2, budget=1)))
