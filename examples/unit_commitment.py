"""Robust unit commitment, after Bertsimas et al. (2013): switch generators on before the wind is known.

A generator that starts stays on for three hours. Dispatch follows once the day's wind is seen.
"""

import cvxpy as cp

import cvxcert as cc
from examples.economic_dispatch import Day, operation, random_day, weather
from examples.grids import read_grid


def model(day: Day) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    grid, hours = day.grid, day.load.shape[1]
    wind = cp.Parameter(day.forecast.shape, name="wind")
    on = cp.Variable((len(grid.price), hours), boolean=True, name="on")
    start = cp.Variable((len(grid.price), hours - 1), nonneg=True, name="start")
    stays_on = [cp.sum(start[:, max(0, t - 2) : t + 1], axis=1) <= on[:, t + 1] for t in range(hours - 1)]
    fixed_cost = cp.sum((grid.idle_cost + 2 * grid.max_output) @ on) + cp.sum(10 * grid.max_output @ start)
    running_cost, dispatch = operation(day, wind, on)
    constraints = [start >= on[:, 1:] - on[:, :-1], *stays_on, *dispatch]
    return cp.Problem(cp.Minimize(fixed_cost + running_cost), constraints), weather(day, wind), [on, start]


if __name__ == "__main__":
    print(cc.design(*model(random_day(read_grid("pglib_opf_case5_pjm"), farms=2, budget=1, hours=3))))
