"""Generation adequacy: the expected shortfall at the peak load, when each generating unit may be out.

The units are those of the IEEE Reliability Test System (1979). Their 2**32 states are too many to list.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc

# Megawatts, the probability of an outage, and how many such units there are.
UNITS = [
    (12, 0.02, 5), (20, 0.10, 4), (50, 0.01, 6), (76, 0.02, 4), (100, 0.04, 3),
    (155, 0.04, 4), (197, 0.05, 3), (350, 0.08, 1), (400, 0.12, 2),
]  # fmt: skip


def model(
    units: list[tuple[int, float, int]] = UNITS, load: float = 2850
) -> tuple[cp.Problem, cc.Distribution]:
    size, rate = np.array([(size, rate) for size, rate, count in units for _ in range(count)]).T
    out = cp.Parameter(len(size), name="out")
    output, shortfall = cp.Variable(len(size), nonneg=True), cp.Variable(nonneg=True)
    limits = [output <= cp.multiply(size, 1 - out), cp.sum(output) + shortfall >= load]
    return cp.Problem(cp.Minimize(shortfall), limits), cc.Independent(out, rate)


if __name__ == "__main__":
    print(cc.expectation(*model(), tolerance=0.2))
