"""The rows that cannot all hold at an infeasible scenario."""

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.errors import NoVerdictError
from cvxcert.model.arrays import Floats, Ints, stack
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY
from cvxcert.recourse.lp.long_solves import Deadline
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.solvers import solve


def conflicting_rows(warm: InnerLP, scenario: Floats, settings: Settings) -> Ints:
    """The support of a vertex among the Farkas rays, from which no row can be spared (Gleeson and Ryan, 1990)."""
    lp, units = warm.lp, warm.units
    matrix = sp.diags_array(1 / units.row) @ lp.tensor.at(scenario) @ sp.diags_array(units.column)
    rows = np.arange(1, matrix.shape[0])
    source = np.r_[rows, rows[lp.equality[1:]]]
    sides = stack([matrix[rows], -matrix[rows[lp.equality[1:]]]])
    # Weights >= 0 under which the variables cancel, and the constants add up to -1.
    constant = sp.csr_array(np.eye(matrix.shape[1], 1))
    weights = np.zeros(len(source))
    program = Program(
        objective=np.append(0.0, weights + 1),
        rows=sp.csr_array(sp.hstack([constant, sides.T], format="csr")),
        equality=np.ones(matrix.shape[1], bool),
        lower=weights,
        upper=weights + np.inf,
        integer=weights > 0,
    )
    try:
        found = solve(program, Deadline(settings).settings_for("HIGHS"))
    except NoVerdictError:  # the scenario is infeasible all the same
        return np.zeros(0, np.intp)
    if found.status != "optimal" or found.values is None:
        return np.zeros(0, np.intp)
    return np.unique(source[found.values > ACCURACY * found.values.max()])
