"""The rows that cannot all hold at an infeasible scenario."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.errors import NoVerdictError
from cvxcert.model.arrays import Floats, Ints, stack
from cvxcert.model.lp import ParametricLP
from cvxcert.model.program import Program
from cvxcert.model.scaling import scaling_of
from cvxcert.model.tolerances import ACCURACY
from cvxcert.recourse.lp.runs import Deadline
from cvxcert.solvers import solve


def conflicting_rows(lp: ParametricLP, magnitudes: Floats, scenario: Floats, settings: Settings) -> Ints:
    """The support of a vertex among the Farkas rays, from which no row can be spared (Gleeson and Ryan, 1990)."""
    units = scaling_of(lp.tensor, magnitudes)
    matrix = sp.diags_array(1 / units.row) @ lp.tensor.at(scenario) @ sp.diags_array(units.column)
    rows = np.arange(1, matrix.shape[0])
    source = np.r_[rows, rows[lp.equality[1:]]]
    sides = stack([matrix[rows], -matrix[rows[lp.equality[1:]]]])
    # Weights >= 0 under which the variables cancel, and the constants add up to -1.
    rhs, zeros = -np.eye(1, matrix.shape[1])[0], np.zeros(len(source))
    program = replace(Program.from_sides(zeros + 1, sides.T, rhs, np.ones(len(rhs), bool)), lower=zeros)
    try:
        found = solve(program, Deadline(settings).settings_for("HIGHS"))
    except NoVerdictError:  # the scenario is infeasible all the same
        return np.zeros(0, np.intp)
    if found.status != "optimal" or found.values is None:
        return np.zeros(0, np.intp)
    return np.unique(source[found.values > ACCURACY * found.values.max()])
