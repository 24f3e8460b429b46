"""The flexibility index of a network of heat exchangers, after Grossmann and Floudas (1987).

Four inlet temperatures are uncertain, and the load on a cooler can be set once they are known. The index is the
largest share of the expected deviations within which some load always works. It is 0.5 here. Over an ellipsoid,
the largest squared Mahalanobis distance is 3.60036. The figures are those of FlexibilityAnalysis.jl's manual.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc

NOMINAL = np.array([620.0, 388, 583, 313])  # in kelvin
DEVIATION, VARIANCE = 10.0, 11.11


def model() -> tuple[cp.Problem, cp.Parameter]:
    """The balances of heat have been solved for the inner temperatures, which leaves five inequalities."""
    inlet, cooling = cp.Parameter(4, name="inlet"), cp.Variable(name="cooling")
    t1, t3, t5, t8 = inlet
    constraints = [
        t3 - 0.67 * cooling <= 350,
        0.75 * t1 + t3 + t5 - 0.5 * cooling >= 1388.5,
        1.5 * t1 + 2 * t3 + t5 - cooling >= 2044,
        1.5 * t1 + 2 * t3 + t5 + 2 * t8 - cooling >= 2830,
        1.5 * t1 + 2 * t3 + t5 + 3 * t8 - cooling <= 3153,
    ]
    return cp.Problem(cp.Minimize(0), constraints), inlet


def box(inlet: cp.Parameter, share: float) -> cc.Box:
    return cc.Box(inlet, NOMINAL - share * DEVIATION, NOMINAL + share * DEVIATION)


def ellipsoid(inlet: cp.Parameter, squared_radius: float) -> cc.Ellipsoid:
    return cc.Ellipsoid(inlet, NOMINAL, np.sqrt(VARIANCE), np.sqrt(squared_radius))


if __name__ == "__main__":
    network, temperatures = model()
    print(cc.margin(network, lambda size: box(temperatures, size), largest=2))
    print(cc.margin(network, lambda size: ellipsoid(temperatures, size), largest=20))
