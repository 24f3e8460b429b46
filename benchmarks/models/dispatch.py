"""The dearest DC dispatch, when a budget of loads are off by 10 %.

    min   price @ output + 1000 * sum(shed)
    s.t.  the injections balance, and abs(flow) <= rating

The flows are written with shift factors, a dense matrix with the noise that `np.linalg.inv` leaves in it, or with
angles and no reference bus. Both have the same optimum.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from examples.grids import Grid


def shift_factors(incidence: sp.csr_array, reactance: np.ndarray) -> np.ndarray:
    """Lines by buses: the flow when a unit goes in at that bus, and out at bus 0."""
    reduced, susceptance = incidence.toarray()[1:], 1 / reactance
    laplacian = (reduced * susceptance) @ reduced.T
    return np.c_[np.zeros(len(reactance)), (susceptance[:, None] * reduced.T) @ np.linalg.inv(laplacian)]


def model(grid: Grid, budget: int, angles: bool = False) -> tuple[cp.Problem, cc.UncertaintySet]:
    load = cp.Parameter(len(grid.load), name="load")
    output = cp.Variable(len(grid.max_output), nonneg=True, name="output")
    shed = cp.Variable(load.size, nonneg=True, name="shed")
    injection = grid.sites @ output + shed - load
    if angles:
        flow = cp.multiply(1 / grid.reactance, grid.incidence.T @ cp.Variable(load.size, name="angle"))
        balance = grid.incidence @ flow == injection
    else:
        flow = shift_factors(grid.incidence, grid.reactance) @ injection
        balance = cp.sum(injection) == 0
    constraints = [balance, cp.abs(flow) <= grid.rating, output <= grid.max_output, shed <= load]
    problem = cp.Problem(cp.Minimize(grid.price @ output + 1000 * cp.sum(shed)), constraints)
    return problem, cc.Budget(load, grid.load, 0.1 * grid.load, budget)
