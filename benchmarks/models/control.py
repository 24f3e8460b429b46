"""Is the predictive control of a chain of masses and springs feasible from every state in a box?

    min   excess
    s.t.  x[0] == state,  x[t + 1] == A @ x[t] + B @ u[t],  abs(u) <= 0.5,  abs(positions) <= 4 + excess

It is if the worst excess is at most 0. `A` and `B` come from a matrix exponential, so they are dense.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import expm

import cvxcert as cc


@dataclass(frozen=True, eq=False)
class Dynamics:
    A: np.ndarray  # the state is the positions, and then the velocities
    B: np.ndarray


def oscillating_masses(masses: int = 6, step: float = 0.5) -> Dynamics:
    """Each input pushes one mass of a pair and pulls the other, and is held for a step."""
    states, inputs = 2 * masses, masses // 2
    rates = np.zeros((states + inputs, states + inputs))
    rates[:masses, masses:states] = np.eye(masses)
    rates[masses:states, :masses] = np.eye(masses, k=-1) - 2 * np.eye(masses) + np.eye(masses, k=1)
    rates[masses:states, states:] = np.kron(np.eye(inputs), [[1], [-1]])
    return Dynamics(*np.hsplit(expm(step * rates)[:states], [states]))


def model(dynamics: Dynamics, horizon: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    states, inputs = dynamics.B.shape
    state = cp.Parameter(states, name="state")
    x = cp.Variable((horizon + 1, states), name="x")
    u = cp.Variable((horizon, inputs), name="u")
    excess = cp.Variable(name="excess")
    constraints = [
        x[0] == state,
        x[1:] == x[:-1] @ dynamics.A.T + u @ dynamics.B.T,
        cp.abs(u) <= 0.5,
        cp.abs(x[1:, : states // 2]) <= 4 + excess,
    ]
    return cp.Problem(cp.Minimize(excess), constraints), cc.Box(state, -1, 1)
