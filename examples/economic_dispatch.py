"""The dearest day of wind for a grid with ramp limits and storage, after Bertsimas et al. (2013).

In each hour the wind may fall by up to 40 % at a few farms. The set is written as rows, as papers write it.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from examples.grids import Grid, read_grid

FALL = 0.4  # the share of a farm's forecast that may be lost
SHED_PRICE = 1000  # for a MWh


@dataclass(frozen=True, eq=False)
class Day:
    grid: Grid
    load: np.ndarray  # buses by hours
    farm_sites: sp.csr_array  # buses by farms; each farm has a battery
    forecast: np.ndarray  # farms by hours
    budget: int  # farms that may fall in one hour


def random_day(grid: Grid, farms: int = 6, budget: int = 2, hours: int = 24, seed: int = 0) -> Day:
    rng, buses = np.random.default_rng(seed), len(grid.load)
    profile = 0.78 + 0.2 * np.sin((np.arange(hours) - 9) * np.pi / 12)
    sites = sp.eye_array(buses, format="csr")[:, rng.choice(buses, farms, replace=False)]
    forecast = 0.25 * grid.load.sum() / farms * rng.uniform(0.5, 1.2, (farms, hours))
    return Day(grid, np.outer(grid.load, profile), sites, forecast, budget)


def weather(day: Day, wind: cp.Parameter) -> cc.UncertaintySet:
    fall = cp.Variable(wind.shape, name="fall")
    limits = [fall >= 0, fall <= 1, cp.sum(fall, axis=0) <= day.budget]
    return cc.Polyhedron(wind, [wind == cp.multiply(day.forecast, 1 - FALL * fall), *limits])


def operation(
    day: Day, wind: cp.Parameter, on: cp.Variable | np.ndarray
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The cost and the constraints of running the generators that are `on` in each hour."""
    grid, (farms, hours) = day.grid, day.forecast.shape
    output, angle = cp.Variable(on.shape, name="output"), cp.Variable(day.load.shape, name="angle")
    shed, spill = (cp.Variable(day.load.shape, nonneg=True, name=name) for name in ("shed", "spill"))
    fill, drain = (cp.Variable((farms, hours), bounds=[0, 30], name=name) for name in ("fill", "drain"))
    stored = cp.Variable((farms, hours + 1), bounds=[0, 120], name="stored")
    flow = sp.diags_array(1 / grid.reactance) @ grid.incidence.T @ angle
    ramp = np.maximum(0.25 * grid.max_output, grid.min_output)[:, None]
    supply = grid.sites @ output + day.farm_sites @ (wind + drain - fill)
    constraints = [
        output <= cp.multiply(grid.max_output[:, None], on),
        output >= cp.multiply(grid.min_output[:, None], on),
        cp.diff(output, axis=1) <= ramp,
        cp.diff(output, axis=1) >= -ramp,
        flow <= grid.rating[:, None],
        flow >= -grid.rating[:, None],
        angle[0] == 0,
        stored[:, 1:] == stored[:, :-1] + 0.9 * fill - drain / 0.9,
        stored[:, 0] == 60,
        stored[:, hours] == 60,
        supply + shed - spill - day.load == grid.incidence @ flow,
    ]
    return cp.sum(grid.price @ output) + SHED_PRICE * cp.sum(shed), constraints


def model(day: Day) -> tuple[cp.Problem, cc.UncertaintySet]:
    wind = cp.Parameter(day.forecast.shape, name="wind")
    cost, constraints = operation(day, wind, on=np.ones((len(day.grid.price), day.load.shape[1])))
    return cp.Problem(cp.Minimize(cost), constraints), weather(day, wind)


if __name__ == "__main__":
    print(cc.certify(*model(random_day(read_grid("pglib_opf_case5_pjm"), farms=2, budget=1, hours=3))))
