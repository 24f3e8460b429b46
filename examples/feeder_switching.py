"""A storm on a radial feeder of 33 buses, after which some open ties may be closed: integer recourse.

The cost is the weighted load shed, in kW, by the LinDistFlow equations, where `v` is the squared voltage:

    v[head] - v[tail] + 2 * (r * P + x * Q) == 0   on each branch that is up.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc
from examples.graphs import incidence_matrix

BUSES = 33
BASE_KV = 12.66
# A row for each of the buses 2 to 33: the bus that feeds it, that line's r and x in ohm, and its kW and kvar.
LINES = np.array(
    [
        (1, 0.0922, 0.047, 100, 60),
        (2, 0.493, 0.2511, 90, 40),
        (3, 0.366, 0.1864, 120, 80),
        (4, 0.3811, 0.1941, 60, 30),
        (5, 0.819, 0.707, 60, 20),
        (6, 0.1872, 0.6188, 200, 100),
        (7, 0.7114, 0.2351, 200, 100),
        (8, 1.03, 0.74, 60, 20),
        (9, 1.044, 0.74, 60, 20),
        (10, 0.1966, 0.065, 45, 30),
        (11, 0.3744, 0.1238, 60, 35),
        (12, 1.468, 1.155, 60, 35),
        (13, 0.5416, 0.7129, 120, 80),
        (14, 0.591, 0.526, 60, 10),
        (15, 0.7463, 0.545, 60, 20),
        (16, 1.289, 1.721, 60, 20),
        (17, 0.732, 0.574, 90, 40),
        (2, 0.164, 0.1565, 90, 40),
        (19, 1.5042, 1.3554, 90, 40),
        (20, 0.4095, 0.4784, 90, 40),
        (21, 0.7089, 0.9373, 90, 40),
        (3, 0.4512, 0.3083, 90, 50),
        (23, 0.898, 0.7091, 420, 200),
        (24, 0.896, 0.7011, 420, 200),
        (6, 0.203, 0.1034, 60, 25),
        (26, 0.2842, 0.1447, 60, 25),
        (27, 1.059, 0.9337, 60, 20),
        (28, 0.8042, 0.7006, 120, 70),
        (29, 0.5075, 0.2585, 200, 600),
        (30, 0.9744, 0.963, 150, 70),
        (31, 0.3105, 0.3619, 210, 100),
        (32, 0.341, 0.5302, 60, 40),
    ]
)
# The two buses of each tie, and its r and x.
TIES = np.array([(8, 21, 2, 2), (9, 15, 2, 2), (12, 22, 2, 2), (18, 33, 0.5, 0.5), (25, 29, 0.5, 0.5)])
GENERATORS = np.isin(np.arange(BUSES), [13, 24, 29]).astype(float)


def random_weights(seed: int = 0) -> np.ndarray:
    """The priority of each bus's load."""
    return np.random.default_rng(seed).integers(1, 6, BUSES)


def load_shedding(
    weight: np.ndarray, up: cp.Expression, has_generator: cp.Expression | np.ndarray
) -> cp.Problem:
    """`up` has an entry for each line, and perhaps then for each tie."""
    parent, _, _, kw, kvar = LINES.T
    branches = np.r_[np.c_[parent, 2 : BUSES + 1, LINES[:, 1:3]], TIES][: up.size]
    inflow = -incidence_matrix(branches[:, :2].astype(int) - 1, BUSES)
    resistance, reactance = branches[:, 2:].T
    real_load, reactive_load = np.r_[0, kw] / 1e3, np.r_[0, kvar] / 1e3
    substation = np.eye(BUSES)[0]

    real = cp.Variable(up.size, name="P")
    reactive = cp.Variable(up.size, name="Q")
    voltage = cp.Variable(BUSES, name="v")
    shed = cp.Variable(BUSES, nonneg=True, name="shed")
    real_output = cp.Variable(BUSES, nonneg=True, name="pg")
    reactive_output = cp.Variable(BUSES, nonneg=True, name="qg")
    drop = cp.multiply(resistance / BASE_KV**2, real) + cp.multiply(reactance / BASE_KV**2, reactive)
    constraints = [
        inflow @ real + real_output == cp.multiply(real_load, 1 - shed),
        inflow @ reactive + reactive_output == cp.multiply(reactive_load, 1 - shed),
        cp.abs(real) <= 5 * up,
        cp.abs(reactive) <= 5 * up,
        cp.abs(inflow.T @ voltage + 2 * drop) <= 0.4 * (1 - up),
        voltage >= 0.95**2,
        voltage <= 1.05**2,
        voltage[0] == 1,
        shed <= 1,
        real_output <= 10 * substation + 0.5 * has_generator,
        reactive_output <= 10 * substation + 0.4 * has_generator,
    ]
    return cp.Problem(cp.Minimize(1e3 * (weight * real_load) @ shed), constraints)


def switching(weight: np.ndarray, out: cp.Parameter, switches: int) -> cp.Problem:
    closed = cp.Variable(len(TIES), boolean=True, name="closed")
    shedding = load_shedding(weight, cp.hstack([1 - out, closed]), GENERATORS)
    limits = [cp.sum(closed) <= switches, cp.sum(closed) <= cp.sum(out)]
    return cp.Problem(shedding.objective, [*limits, *shedding.constraints])


def model(weight: np.ndarray, outages: int, switches: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    out = cp.Parameter(len(LINES), name="out")
    return switching(weight, out, switches), cc.Binary(out, at_most=outages)


def hardening(
    weight: np.ndarray, outages: int, switches: int, hardened: int
) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    """The storm spares the lines that were hardened before it."""
    out, hard = cp.Parameter(len(LINES), name="out"), cp.Variable(len(LINES), boolean=True, name="hard")
    inner = switching(weight, out, switches)
    problem = cp.Problem(inner.objective, [cp.sum(hard) <= hardened, *inner.constraints])
    return problem, cc.Binary(out, [out <= 1 - hard], at_most=outages), [hard]


if __name__ == "__main__":
    print(cc.certify(*model(random_weights(), outages=1, switches=1)))
