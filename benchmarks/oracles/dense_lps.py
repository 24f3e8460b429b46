"""Random LPs whose matrices are dense as NumPy makes them: with rounding for zeros, and with tails that fade."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import expm
from scipy.optimize import linprog

import cvxcert as cc

KINDS = ("inv", "pinv", "expm", "kernel", "product")


def dense_matrix(rng, kind, n):
    """A square matrix whose largest entry is 1."""
    ends = np.r_[[(k, rng.integers(k)) for k in range(1, n)], rng.integers(n, size=(n // 4, 2))]
    incidence = np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]]
    weighted = 10 ** rng.uniform(0, 3, (len(ends), 1)) * incidence
    laplacian = incidence.T @ weighted
    if kind == "inv":  # shift factors
        matrix = np.c_[np.zeros(len(ends)), weighted[:, 1:] @ np.linalg.inv(laplacian[1:, 1:])][:n]
    elif kind == "pinv":  # the same with no reference, or a projection
        matrix = ((weighted if rng.random() < 0.5 else laplacian) @ np.linalg.pinv(laplacian))[:n]
    elif kind == "expm":
        band = rng.normal(size=(n, n)) * (abs(np.subtract.outer(range(n), range(n))) <= 1)
        matrix = expm(10 ** rng.uniform(-2, 0) * band)
    elif kind == "kernel":
        places = rng.uniform(0, n, n)
        matrix = np.exp(-((np.subtract.outer(places, places) / rng.uniform(0.5, 4)) ** 2))
    else:
        matrix = np.matmul(*(dense_matrix(rng, other, n) for other in rng.choice(KINDS[:-1], 2)))
    return matrix / abs(matrix).max()


@dataclass(frozen=True)
class DenseCase:
    """Minimise ``cost @ y`` within ``bounds``, with ``equal @ y == moves @ z`` and ``under @ y <= limits``."""

    cost: np.ndarray
    bounds: np.ndarray
    equal: np.ndarray
    moves: np.ndarray
    under: np.ndarray
    limits: np.ndarray

    def model(self):
        z, y = cp.Parameter(self.moves.shape[1]), cp.Variable(len(self.cost), bounds=list(self.bounds.T))
        rows = [self.equal @ y == self.moves @ z, self.under @ y <= self.limits]
        return cp.Problem(cp.Minimize(self.cost @ y), rows), z

    def reference(self, point):
        """The optimum where SciPy's HiGHS and Clarabel agree on it, and else ``None``."""
        first = linprog(self.cost, self.under, self.limits, self.equal, self.moves @ point, self.bounds)
        problem, z = self.model()
        z.value = point
        try:
            second = problem.solve(solver="CLARABEL", ignore_dpp=True)
        except cp.SolverError:
            return None
        value = {0: first.fun, 2: np.inf, 3: -np.inf}.get(first.status, np.nan)
        return value if np.isclose(value, second, rtol=1e-7, atol=1e-7) else None

    def check(self):
        """Hold ``evaluate`` and ``certify`` to the references at the corners of a square. Count those that exist."""
        corners = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
        known = [(point, value) for point in corners if (value := self.reference(point)) is not None]
        (problem, z), values = self.model(), [value for _, value in known]
        ours = cc.evaluate(problem, [{z: point} for point, _ in known])
        assert np.allclose(ours, values, rtol=1e-5, atol=1e-5), (ours, values)
        if len(known) == len(corners):
            result = cc.certify(problem, cc.Box(z, 0, 1))
            assert np.allclose([result.attained, result.bound], max(values), rtol=1e-5, atol=1e-5), result
        return len(known)


def dense_case(seed):
    """The matrix limits flows, defines free variables, is fitted to a target, or is the step of a recurrence."""
    rng = np.random.default_rng(seed)
    n, shape = int(rng.integers(5, 30)), rng.choice(["limits", "defined", "fit", "steps"])
    matrix, eye, ones = dense_matrix(rng, KINDS[seed % len(KINDS)], n), np.eye(n), np.ones(n)
    box, free, positive = (np.tile(ends, (n, 1)) for ends in ([-1, 1], [-np.inf, np.inf], [0, np.inf]))
    price, room, moves = rng.normal(size=n), rng.uniform(0.1, 1, n), rng.normal(size=(n, 2))
    if shape == "limits":
        return DenseCase(price, box, ones[None], moves[:1], np.r_[matrix, -matrix], np.r_[room, room])
    if shape == "defined":
        under = np.c_[np.zeros((2 * n, n)), np.r_[eye, -eye]]
        equal, moves = np.c_[matrix, -eye], matrix @ moves / 2
        return DenseCase(np.r_[price, 0 * ones], np.r_[box, free], equal, moves, under, np.r_[room, room])
    if shape == "fit":
        cost, equal = np.r_[price * rng.integers(2) / 10, ones, ones], np.c_[matrix, eye, -eye]
        return DenseCase(cost, np.r_[box, positive, positive], equal, moves, cost[None] * 0, np.ones(1))
    steps = 4
    dynamics = np.eye(steps * n) - np.kron(
        np.eye(steps, k=-1), matrix / max(abs(np.linalg.eigvals(matrix)).max(), 1)
    )
    equal = np.c_[dynamics, np.kron(np.eye(steps), rng.normal(size=(n, 1))), np.zeros(steps * n)]
    later = np.eye(steps * n, steps * n + steps)[n:]
    under = np.c_[np.r_[later, -later], -np.ones(2 * len(later))]
    bounds = np.r_[np.tile(free, (steps, 1)), box[:steps], free[:1]]
    moves = np.r_[moves, np.zeros(((steps - 1) * n, 2))]
    return DenseCase(np.eye(len(bounds))[-1], bounds, equal, moves, under, np.ones(len(under)))
