"""An uncertainty set as binaries, read from the arguments that it was built with."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc

_SLACK = 1e-9


class CannotStateError(Exception):
    """The method does not apply to this model."""


@dataclass(frozen=True, eq=False)
class Binaries:
    """The z in {0, 1}^n with `rows @ z <= limits`. The Parameters' entries, in a row, are `base + moves @ z`.

    `z[i]` is 1 if any `z[k]` with `causes[i, k]` is. Most are their own only cause, and the others follow from them.
    """

    parameters: tuple[cp.Parameter, ...]
    base: np.ndarray
    moves: sp.csc_array
    rows: sp.csr_array
    limits: np.ndarray
    causes: sp.csr_array
    is_continuous: bool = False  # the binaries are only the set's vertices
    is_integral: bool = True  # the rows alone describe their convex hull
    protected: tuple[
        tuple[int, cp.Variable, int], ...
    ] = ()  # z[k] does nothing if that entry of the Variable is 1

    @property
    def size(self) -> int:
        return self.moves.shape[1]

    def assign(self, z: np.ndarray) -> None:
        _assign(self.parameters, self.base + self.moves @ z)

    def points(self) -> Iterator[np.ndarray]:
        """Every z, depth first, so that most differ little from the one before."""
        rows, free = self.rows.toarray(), np.flatnonzero(self.causes.diagonal())
        is_budget = (rows >= 0).all(axis=1)
        weights, others, other_limits = rows[is_budget][:, free], rows[~is_budget], self.limits[~is_budget]
        stack = [([], self.limits[is_budget] + _SLACK)]
        while stack:
            chosen, room = stack.pop()
            z = np.zeros(self.size)
            z[free[chosen]] = 1
            if len(free) < self.size:
                z = 1.0 * (self.causes @ z > 0)
            if (others @ z <= other_limits + _SLACK).all():
                yield z
            start = chosen[-1] + 1 if chosen else 0
            fitting = start + np.flatnonzero((weights[:, start:] <= room[:, None]).all(axis=0))
            stack += [([*chosen, k], room - weights[:, k]) for k in fitting[::-1]]


def binaries_of(uncertainty: cc.UncertaintySet) -> Binaries:
    match uncertainty:
        case cc.Binary():
            return _binary(uncertainty)
        case cc.Groups():
            return _groups(uncertainty)
        case cc.Budget():
            return _budget(uncertainty)
        case cc.Box(p=p, lower=lower, upper=upper):
            moves = sp.diags_array((upper - lower).ravel(), format="csc")[:, np.flatnonzero(upper > lower)]
            return replace(_plain(p, lower, moves, np.zeros((0, moves.shape[1])), []), is_continuous=True)
        case cc.Scenarios(p=p, points=points):
            moves = (points[1:] - points[0]).reshape(-1, p.size).T
            return _plain(p, points[0], moves, np.ones((1, moves.shape[1])), [1])
    if hasattr(uncertainty, "factors"):
        return reduce(_product, map(binaries_of, uncertainty.factors))
    raise CannotStateError(f"a {type(uncertainty).__name__} has no binaries")


def _plain(p: cp.Parameter, base, moves, rows, limits) -> Binaries:
    base, itself = np.broadcast_to(base, p.shape).ravel(), sp.eye_array(moves.shape[1], format="csr")
    return Binaries((p,), base, sp.csc_array(moves), sp.csr_array(rows), np.array(limits, float), itself)


def _product(first: Binaries, second: Binaries) -> Binaries:
    return Binaries(
        first.parameters + second.parameters,
        np.r_[first.base, second.base],
        sp.block_diag([first.moves, second.moves], format="csc"),
        sp.block_diag([first.rows, second.rows], format="csr"),
        np.r_[first.limits, second.limits],
        sp.block_diag([first.causes, second.causes], format="csr"),
        first.is_continuous or second.is_continuous,
        first.is_integral and second.is_integral,
        first.protected + tuple((first.size + k, variable, at) for k, variable, at in second.protected),
    )


def _count_rows(given: cc.Binary | cc.Groups, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if given.exactly is not None:
        return np.array([counted, -counted]), np.array([given.exactly, -given.exactly])
    return counted[None], np.array([counted.sum() if given.at_most is None else given.at_most])


def _binary(given: cc.Binary) -> Binaries:
    among = np.flatnonzero(given.among)
    rows, limits = _count_rows(given, np.ones(len(among)))
    protected = []
    for constraint in given.constraints:
        if not (isinstance(constraint, cp.constraints.Inequality) and constraint.expr.is_affine()):
            raise CannotStateError("a constraint of the set is no linear inequality")
        constant, slopes = _coefficients(constraint.expr, [given.p, *constraint.variables()])
        own, of_variables = slopes[:, among], slopes[:, given.p.size :]
        if not constraint.variables():
            rows, limits = np.r_[rows, own], np.r_[limits, -constant]
            continue
        is_pair = [((part == 1).sum(1) == 1) & ((part != 0).sum(1) == 1) for part in (own, of_variables)]
        if len(constraint.variables()) > 1 or not np.all([*is_pair, constant == -1]):
            raise CannotStateError("the set has a Variable that does not protect an entry")
        pairs = zip(own.argmax(axis=1), of_variables.argmax(axis=1), strict=True)
        protected += [(k, constraint.variables()[0], at) for k, at in pairs]
    can_bind = rows.clip(min=0).sum(axis=1) > limits
    rows, limits = rows[can_bind], limits[can_bind]
    if protected and (rows < 0).any():
        raise CannotStateError("protection needs a set in which fewer failures are always possible")
    plain = _plain(given.p, 0, sp.eye_array(given.p.size, format="csc")[:, among], rows, limits)
    return replace(plain, is_integral=not given.constraints, protected=tuple(protected))


def _groups(given: cc.Groups) -> Binaries:
    """A binary for each group, and then one for each entry, which is 1 just if one of its groups' is."""
    member = sp.csr_array(np.array([mask.ravel() for mask in given.groups.values()], float).T)
    (entries, groups), (entry, group) = member.shape, member.nonzero()
    of_groups, of_entries = (
        sp.eye_array(n, groups + entries, k=k, format="csr") for n, k in [(groups, 0), (entries, groups)]
    )
    counts, limits = _count_rows(given, np.r_[np.ones(groups), np.zeros(entries)])
    links = sp.vstack([of_groups[group] - of_entries[entry], of_entries - member @ of_groups])
    rows, limits = sp.vstack([sp.csr_array(counts), links]), np.r_[limits, np.zeros(links.shape[0])]
    causes = sp.vstack([of_groups, member @ of_groups], format="csr")
    return replace(_plain(given.p, 0, of_entries, rows, limits), causes=causes, is_integral=False)


def _budget(given: cc.Budget) -> Binaries:
    """At a vertex, each slice has its budget's whole deviations, and one more for the budget's fraction."""
    shape, moving = given.p.shape, np.flatnonzero(given.deviation)
    axes = tuple(range(len(shape))) if given.axis is None else given.axis
    numbered = np.arange(given.budget.size).reshape(given.budget.shape)
    slice_of = np.broadcast_to(np.expand_dims(numbered, axes), shape).ravel()[moving]
    in_slice = sp.eye_array(given.budget.size, format="csc")[:, slice_of]
    fraction, whole = np.modf(given.budget.ravel())
    signs = {"up": [1], "down": [-1], "both": [1, -1]}[given.direction]
    step = sp.diags_array(given.deviation.ravel(), format="csc")[:, moving]
    steps, limits = [step], [whole]
    if fraction.any():
        steps, limits = [step, step @ sp.diags_array(fraction[slice_of])], [whole, np.ceil(fraction)]
    moves = sp.hstack([sign * step for step in steps for sign in signs])
    rows = sp.block_diag([sp.hstack([in_slice] * len(signs))] * len(steps))
    if (copies := len(steps) * len(signs)) > 1:
        rows = sp.vstack([rows, sp.hstack([sp.eye_array(len(moving))] * copies)])
        limits.append(np.ones(len(moving)))
    return replace(_plain(given.p, given.nominal, moves, rows, np.concatenate(limits)), is_continuous=True)


def _coefficients(expression: cp.Expression, leaves: list) -> tuple[np.ndarray, np.ndarray]:
    """An affine expression's value at 0, and its slope in each entry of the leaves."""
    size = sum(leaf.size for leaf in leaves)

    def at(entries: np.ndarray) -> np.ndarray:
        _assign(leaves, entries)
        return np.ravel(expression.value).astype(float)

    constant = at(np.zeros(size))
    return constant, np.array([at(unit) - constant for unit in np.eye(size)]).T


def _assign(leaves, entries: np.ndarray) -> None:
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    for leaf, part in zip(leaves, np.split(entries, ends[:-1]), strict=True):
        leaf.value = part.reshape(leaf.shape)
