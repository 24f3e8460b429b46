"""Rewrite atoms as affine expressions in hidden Variables, with linear constraints or cones on those.

A convex atom becomes its epigraph, so the affine expression can take the atom's value and any larger one. The
order of the rows and columns is part of a certificate, and so must not depend on CVXPY's release.
"""

import pickle
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.frontend.copying import Copier, copied, dense, is_sparse
from cvxcert.frontend.internals import CANON_METHODS, SELECTING
from cvxcert.model.tolerances import ACCURACY, ROUNDING

Rewritten = tuple[Any, list[Any]]  # an affine expression, and the constraints on its hidden Variables

# Until there are so many Variables, each use of an atom gets hidden ones of its own, even a cumsum of Parameters.
# The LP has the same value. CVXPY 1.9.0 rewrote so, and the certificates that were written under it need that form.
UNSHARED = ContextVar("unshared", default=0)


class Rewriter:
    """Rewrites the twins that ``copier`` made. Equal atoms within one expression share their hidden Variables."""

    def __init__(self, copier: Copier, takes_cones: bool) -> None:
        self.copier, self.takes_cones = copier, takes_cones
        self._affine: dict[int, Any] = {}  # the nodes with nothing to rewrite, by address
        self._keys: dict[int, tuple[Any, int]] = {}
        self._structures: dict[Any, int] = {}

    def rewritten(self, expression: Any) -> Rewritten:
        constraints: list[Any] = []
        return self._node(expression, constraints, {}), constraints

    def _node(self, node: Any, constraints: list[Any], done: dict[int, Any]) -> Any:
        if not node.args or id(node) in self._affine:
            return node
        if (key := self._key(node)) in done and len(self.copier.point) >= UNSHARED.get():
            return done[key]
        arguments = [self._node(argument, constraints, done) for argument in node.args]
        if type(node) in _RULES:
            affine, added = _RULES[type(node)](self, node, *arguments)
        elif type(node) in CANON_METHODS and type(node) not in SELECTING:  # a cone, but for the likes of x**1
            affine, added = CANON_METHODS[type(node)](node, arguments)
        elif any(new is not old for new, old in zip(arguments, node.args, strict=True)):
            affine, added = copied(node, arguments), []
        else:
            return self._affine.setdefault(id(node), node)
        constraints += added
        done[key] = affine if affine.shape == node.shape else cp.reshape(affine, node.shape, order="F")
        return done[key]

    def _key(self, node: Any) -> int:
        """A number that two nodes share only if they compute the same from the same leaves."""
        if id(node) not in self._keys:
            if node.args:
                content = pickle.dumps(node.get_data()), *map(self._key, node.args)
            elif isinstance(node, cp.Constant):
                value = node.value
                content = (pickle.dumps(value) if is_sparse(value) else dense(value).tobytes(),)
            else:
                content = (node.id,)
            structure = type(node), node.shape, content
            self._keys[id(node)] = node, self._structures.setdefault(structure, len(self._structures))
        return self._keys[id(node)][1]

    def hidden(self, atom: Any, factor: float = 1.0) -> Any:
        """A Variable that equals ``factor * atom`` at the random point, if that is in the atom's domain."""
        return self.copier.hidden(np.nan_to_num(factor * dense(self.copier.value(atom)), posinf=1, neginf=1))


def _along(atom: Any, reduced: Any) -> Any:
    """Shape the result of a reduction so that it broadcasts against the atom's argument."""
    shape = atom.args[0].shape
    if atom.axis is None:
        return cp.promote(reduced, shape)
    axes = np.atleast_1d(atom.axis) % len(shape)
    return cp.reshape(reduced, tuple(1 if k in axes else n for k, n in enumerate(shape)), order="F")


def _neighbours(y: Any, axis: int) -> tuple[Any, Any]:
    """All but the last slice along an axis, and all but the first."""
    before = (slice(None),) * (axis % y.ndim)
    return y[(*before, slice(None, -1))], y[(*before, slice(1, None))]


def _abs(r: Rewriter, atom: Any, x: Any) -> Rewritten:
    t = r.hidden(atom)
    return t, [x <= t, -x <= t]


def _norm1(r: Rewriter, atom: Any, x: Any) -> Rewritten:
    t, constraints = _abs(r, cp.abs(atom.args[0]), x)
    return cp.sum(t, axis=atom.axis), constraints


def _norm_inf(r: Rewriter, atom: Any, x: Any) -> Rewritten:
    t = r.hidden(atom)
    return t, [x <= _along(atom, t), x + _along(atom, t) >= 0]


def _extreme(r: Rewriter, atom: Any, *arguments: Any) -> Rewritten:
    """``max`` and ``maximum``; and ``min`` and ``minimum``, as ``-max(-x)``."""
    is_greatest = isinstance(atom, cp.max | cp.maximum)
    t = r.hidden(atom, 1.0 if is_greatest else -1.0)
    limit = _along(atom, t) if isinstance(atom, cp.max | cp.min) else t
    return t if is_greatest else -t, [(x if is_greatest else -x) <= limit for x in arguments]


def _sum_largest(r: Rewriter, atom: Any, x: Any) -> Rewritten:
    """The least ``sum(t) + k q`` with ``t >= x - q`` and ``t >= 0``."""
    if (k := atom.k) > x.size // atom.size:
        return cp.sum(x, axis=atom.axis), []
    t, q = r.copier.hidden(np.zeros(x.shape)), r.hidden(atom, 1 / k)
    return cp.sum(t, axis=atom.axis, keepdims=atom.keepdims) + k * q, [x <= t + _along(atom, q), t >= 0]


def _dotsort(r: Rewriter, atom: Any, x: Any, w: Any) -> Rewritten:
    """The dual of the LP that assigns the entries of ``x`` to the distinct weights."""
    is_fixed = isinstance(w, cp.Constant)
    weights, counts = np.unique(dense(w.value), return_counts=True) if is_fixed else (w, np.ones(w.size))
    t = r.copier.hidden(np.full((x.size, 1), np.nan_to_num(r.copier.value(atom)) / x.size))
    q = r.copier.hidden(np.zeros((1, len(counts))))
    products = cp.outer(cp.vec(x, order="F"), cp.vec(weights, order="F"))
    return cp.sum(t) + q @ counts, [products <= t + q, t >= 0]


def _cummax(r: Rewriter, atom: Any, x: Any) -> Rewritten:
    if x.shape[atom.axis] == 1:
        return x, []
    y = r.hidden(atom)
    earlier, later = _neighbours(y, atom.axis)
    return y, [x <= y, earlier <= later]


def _cumsum(r: Rewriter, atom: Any, x: Any) -> Rewritten:
    """A recurrence, which stays sparse. Parameters are summed by a matrix, so that they may multiply a Variable."""
    x, axis = (cp.vec(x, order="C"), 0) if atom.axis is None else (x, atom.axis % x.ndim)
    if x.shape[axis] == 1:
        return x, []
    if not x.variables() and not UNSHARED.get():
        before, after = (sp.eye_array(int(np.prod(part))) for part in (x.shape[:axis], x.shape[axis + 1 :]))
        sums = sp.kron(after, sp.kron(sp.coo_array(np.tri(x.shape[axis])), before, "coo"), "csr")
        return sums @ cp.vec(x, order="F"), []
    y, first = r.hidden(atom), (*(slice(None),) * axis, slice(0, 1))
    earlier, later = _neighbours(y, axis)
    return y, [_neighbours(x, axis)[1] == later - earlier, y[first] == x[first]]


def _quad_form(r: Rewriter, atom: Any, x: Any, matrix: Any) -> Rewritten:
    """A weighted sum of squares. CVXPY's own factors leave out the small eigenvalues, which would lower the cost."""
    if not isinstance(matrix, cp.Constant):
        raise ValueError(
            "the matrix of a quad_form must not be uncertain. Write sum_squares, or weighted squares."
        )
    x, sign = cp.vec(x, order="F"), 1.0 if atom.is_atom_convex() else -1.0
    matrix = sign * sp.csr_array(matrix.value.reshape((x.size, x.size)))
    if not len(used := np.flatnonzero(abs(matrix).sum(axis=1))):
        return cp.Constant(0.0), []
    matrix, x, weights = matrix[used][:, used], x[used], matrix.diagonal()[used]
    if matrix.count_nonzero() > len(used) and weights.min() > 0:
        roots = np.sqrt(weights)
        weights, vectors = np.linalg.eigh((matrix + matrix.T).toarray() / np.outer(2 * roots, roots))
        kept = (weights > ROUNDING * weights.max()) | (weights < -ACCURACY * weights.max())
        x, weights = (vectors.T[kept] * roots) @ x, weights[kept]
    if weights.min() <= 0:
        raise ValueError("the matrix of its quad_form is not semidefinite.")
    squares, cones = CANON_METHODS[type(square := cp.square(x))](square, [x])
    return sign * weights @ squares, cones


_RULES: dict[type, Callable[..., Rewritten]] = {
    cp.abs: _abs,
    cp.norm1: _norm1,
    cp.norm_inf: _norm_inf,
    **dict.fromkeys((cp.max, cp.min, cp.maximum, cp.minimum), _extreme),
    cp.sum_largest: _sum_largest,
    cp.dotsort: _dotsort,
    cp.cummax: _cummax,
    cp.cumsum: _cumsum,
    cp.QuadForm: _quad_form,
}
