"""The most load shed after exactly k outages, in 100 MW, under the cone relaxation of AC power flow.

`w` is a bus's squared voltage, and `real + 1j * imaginary` stands for the product of one bus's voltage and the
conjugate of its neighbour's. The relaxation asks only that `real**2 + imaginary**2 <= w[from] * w[to]`. As in the
tables of Sundar, Coffrin, Nagarajan and Bent, there are no taps, shunts or line charging.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from examples.grids import read_tables

BASE = 100  # MW


def model(tables: list[np.ndarray], outages: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    buses, generators, lines, _ = tables
    position = np.vectorize({number: i for i, number in enumerate(buses[:, 0])}.__getitem__)
    ends, at = position(lines[:, :2]), sp.eye_array(len(buses), format="csc")
    pairs, pair = np.unique(ends, axis=0, return_inverse=True)  # parallel lines share their product
    admittance, sites = 1 / (lines[:, 2] + 1j * lines[:, 3]), at[:, position(generators[:, 0])]
    g, b = admittance.real, admittance.imag
    real_load, reactive_load = buses[:, 2:4].T / BASE

    out = cp.Parameter(len(lines), name="out")
    w = cp.Variable(len(buses), bounds=[buses[:, 12] ** 2, buses[:, 11] ** 2], name="w")
    real, imaginary = cp.Variable(len(pairs), name="real"), cp.Variable(len(pairs), name="imaginary")
    pg = cp.Variable(len(generators), bounds=[0, generators[:, 8] / BASE], name="pg")
    reactive_range = [np.minimum(generators[:, 4], 0) / BASE, np.maximum(generators[:, 3], 0) / BASE]
    qg = cp.Variable(len(generators), bounds=reactive_range, name="qg")
    share = cp.Variable(len(buses), bounds=[0, 1], name="share")
    p, q = cp.Variable((2, len(lines)), name="p"), cp.Variable((2, len(lines)), name="q")  # at each end

    cos, sin, tails, heads = real[pair.ravel()], imaginary[pair.ravel()], at[:, ends[:, 0]], at[:, ends[:, 1]]
    w_from, w_to = w[pairs[:, 0]], w[pairs[:, 1]]
    constraints = [
        sites @ pg - cp.multiply(real_load, 1 - share) == tails @ p[0] + heads @ p[1],
        sites @ qg - cp.multiply(reactive_load, 1 - share) == tails @ q[0] + heads @ q[1],
        sin <= cp.multiply(np.tan(np.radians(lines[:, 12])), cos),
        sin >= cp.multiply(np.tan(np.radians(lines[:, 11])), cos),
        cp.SOC(w_from + w_to, cp.vstack([2 * real, 2 * imaginary, w_from - w_to])),
    ]
    for end, sign in enumerate([1, -1]):
        drop = w[ends[:, end]] - cos
        constraints += [
            p[end] == cp.multiply(1 - out, cp.multiply(g, drop) - sign * cp.multiply(b, sin)),
            q[end] == cp.multiply(1 - out, -cp.multiply(b, drop) - sign * cp.multiply(g, sin)),
            cp.norm(cp.vstack([p[end], q[end]]), axis=0) <= lines[:, 5] / BASE,
        ]
    return cp.Problem(cp.Minimize(real_load @ share), constraints), cc.Binary(out, exactly=outages)


if __name__ == "__main__":
    print(cc.certify(*model(read_tables("pglib_opf_case14_ieee"), outages=1)))
