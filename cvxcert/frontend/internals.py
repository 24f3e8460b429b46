"""All that is used of CVXPY beyond the names at its top level. A new minor release may move any of it."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

__all__ = ["CANON_METHODS", "PartialProblem", "SuppFuncAtom", "Wrap", "indicator", "nonneg_wrap"]

# A class without a public name is found by making one of its objects.
_x, _square = cp.Constant(np.ones(2)), cp.Constant(np.ones((2, 2)))

Negation, Division = type(-_x), type(_x / 2)
Equality, Inequality = type(_x == 0), type(_x <= 0)
SELECTING: tuple[type, ...] = (type(_x[:1]), type(_x[[0]]), cp.reshape, cp.transpose)
REARRANGING: tuple[type, ...] = (
    *SELECTING,
    *(type(stack([_x, _x])) for stack in (cp.hstack, cp.vstack, cp.concatenate)),
    *map(type, (cp.promote(_x[0], (2,)), cp.diag(_x), cp.diag(_square))),
    *(cp.broadcast_to, cp.upper_tri, cp.conj, cp.real, *Wrap.__subclasses__()),
)
