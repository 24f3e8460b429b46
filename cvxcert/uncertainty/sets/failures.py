"""Sets of 0/1 entries."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.errors import SetError
from cvxcert.frontend.model import entry_names
from cvxcert.model.arrays import Bools, sparse, stack
from cvxcert.model.region import Polytope, plain_polytope
from cvxcert.uncertainty.arguments import SCALING
from cvxcert.uncertainty.sets.base import BaseSet
from cvxcert.uncertainty.sets.constrained import Constrained
from cvxcert.uncertainty.sets.ranges.bounding import with_finite_bounds


@dataclass(frozen=True, eq=False)
class Binary(Constrained):
    """The entries of ``p`` are 0 or 1, with ``at_most`` or ``exactly`` so many ones, and meet ``constraints``.

    Parameters
    ----------
    p : cvxpy.Parameter, or a list of them
        The uncertain Parameters, such as ``[lines, generators]``. They share the count and the constraints.
    constraints : list of cvxpy.Constraint, optional
        As for a `Polyhedron`. In ``out <= 1 - hardened``, a boolean Variable of the first stage protects an entry.
    at_most, exactly : int, optional
        The count of ones; give at most one of them.
    among : array_like, optional
        The only entries that can be 1, as indices or as a boolean mask. For a list of Parameters, a mapping from
        some of them to those, or a list with those, or ``None``, for each.

    Raises
    ------
    SetError
        If a count is no whole number or cannot be met, or ``among`` does not fit the shape.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= cp.multiply([1, 2, 4], 1 - failed)])
    >>> cc.certify(inner, cc.Binary(failed, at_most=1, among=[0, 1])).attained
    5.0
    """

    _: KW_ONLY
    at_most: int | None = None
    exactly: int | None = None
    among: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        masks = [
            np.ones(p.shape, bool) if given is None else _mask(self, p.shape, given, "among")
            for p, given in zip(self.parameters, self._among_each(), strict=True)
        ]
        self._keep("among", masks if isinstance(self.p, tuple) else masks[0])
        _check_counts(self, int(self._allowed().sum()), "entries")

    def _among_each(self) -> list[Any]:
        among, own = self.among, self.parameters
        if among is None or not isinstance(self.p, tuple):
            return [among] * len(own)
        if isinstance(among, Mapping) and set(map(id, among)) <= set(map(id, own)):
            return [among.get(p) for p in own]
        if isinstance(among, list | tuple) and len(among) == len(own) and not any(map(np.isscalar, among)):
            return list(among)
        raise SetError(f"{self._title()} needs among= for each Parameter, as in {{lines: [0, 2]}}.")

    def _allowed(self) -> Bools:
        return np.concatenate([mask.flatten(order="F") for mask in self._among_each()])

    def _polytope(self) -> Polytope:
        allowed = self._allowed()
        if self.constraints:
            written = self._as_written()
        else:
            names = [name for p in self.parameters for name in entry_names(p.name(), p.shape)]
            written = plain_polytope(np.zeros(len(allowed)), allowed.astype(float), names)
        is_entry = np.arange(written.size) < len(allowed)
        lower, upper = written.lower.copy(), written.upper.copy()
        lower[is_entry], upper[is_entry] = 0, allowed
        binary = replace(written, lower=lower, upper=upper, binary=written.binary | is_entry)
        return with_finite_bounds(_counted(self, binary, is_entry), self._title())


@dataclass(frozen=True, eq=False)
class Groups(BaseSet):
    """``at_most`` or ``exactly`` so many named groups fail, and an entry of ``p`` is 1 if its group does.

    A scenario's ``causes`` names the groups, and ``minimal`` violations are minimal in them.

    Parameters
    ----------
    p : cvxpy.Parameter
        The uncertain Parameter.
    groups : mapping
        From each name to its entries, as indices or a boolean mask. Groups may overlap.
    at_most, exactly : int, optional
        The count of groups that fail; give at most one of them.

    Raises
    ------
    SetError
        If a count is no whole number or cannot be met, or a group does not fit the shape.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= cp.multiply([1, 2, 4], 1 - failed)])
    >>> result = cc.certify(inner, cc.Groups(failed, {"flood": [0, 1], "strike": [1, 2]}, at_most=1))
    >>> result.attained, result.scenario.causes
    (1.0, ('strike',))
    """

    groups: Mapping[str, Any]
    _: KW_ONLY
    at_most: int | None = None
    exactly: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.groups, Mapping):
            raise SetError(f"{self._title()} needs a mapping from each group's name to its entries.")
        masks = {name: _mask(self, self.p.shape, at, f"the group {name}") for name, at in self.groups.items()}
        self._keep("groups", masks)
        _check_counts(self, len(self.groups), "groups")

    def _polytope(self) -> Polytope:
        count, name = len(self.groups), self.p.name()
        masks = [mask.flatten(order="F") for mask in self.groups.values()]
        member = np.array(masks, bool).reshape((count, self.p.size)).T
        # An entry of one group is that group's coordinate. Only shared entries need their own.
        shared = np.flatnonzero(member.sum(axis=1) > 1)
        size = count + len(shared)
        own = count + 1 + np.arange(len(shared))
        entry, group = np.nonzero(member & (member.sum(axis=1) == 1)[:, None])
        image = sparse(np.r_[entry, shared], np.r_[group + 1, own], 1.0, (self.p.size, size + 1))

        entry, group = np.nonzero(member[shared])
        itself = sparse(np.arange(len(shared)), own, 1.0, (len(shared), size + 1))
        causes = sparse(np.arange(len(entry)), group + 1, 1.0, (len(entry), size + 1))
        any_cause = sparse(entry, group + 1, 1.0, itself.shape)
        # Redundant, but it lets one row show that some entry always stays 0.
        failing = min(limit for limit in (self.at_most, self.exactly, count) if limit is not None)
        total = -image.sum(axis=0)
        total[0] = np.sort(member.sum(axis=0))[::-1][: int(failing)].sum()

        entries, groups = entry_names(name, self.p.shape), [str(group) for group in self.groups]
        polytope = plain_polytope(
            np.zeros(size),
            np.ones(size),
            groups + [entries[k] for k in shared],
            image=image,
            rows=stack([itself[entry] - causes, any_cause - itself, sp.csr_array(total[None, :])]),
            row_names=[
                *(f"{entries[shared[k]]}.follows({groups[g]})" for k, g in zip(entry, group, strict=True)),
                *(f"{entries[k]}.has_cause" for k in shared),
                f"{name}.total",
            ],
        )
        is_cause = np.arange(size) < count
        binary = replace(polytope, binary=np.ones(size, bool), cause=is_cause)
        return _counted(self, binary, is_cause)


def _mask(owner: BaseSet, shape: tuple[int, ...], given: Any, role: str) -> Bools:
    """Read a mask, or indices: numbers for a vector, else a tuple of numbers for each entry."""
    mask = np.zeros(shape or (1,), bool)
    try:
        chosen = np.array(given if isinstance(given, np.ndarray) or np.isscalar(given) else list(given))
        if chosen.dtype == bool and chosen.shape == shape:
            return chosen
        if chosen.size and chosen.dtype.kind not in "iu":
            raise TypeError("not whole numbers")
        if chosen.shape == shape and len(np.unique(chosen)) < chosen.size and np.isin(chosen, (0, 1)).all():
            raise SetError(
                f"{owner._title()} cannot tell if the 0s and 1s of {role} are a mask or indices. "
                "Write a mask with True and False."
            )
        from_nonzero = isinstance(given, tuple) and all(isinstance(axis, np.ndarray) for axis in given)
        indices = chosen.T if from_nonzero else chosen
        if chosen.size and mask.ndim > 1 and indices.shape[1:] != (mask.ndim,):
            raise IndexError("not one index for each axis")
        mask[tuple(indices.astype(int).reshape((-1, mask.ndim)).T)] = True
    except SetError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise SetError(
            f"{owner._title()} needs a mask of the shape {shape}, or a list of indices within it, as {role}."
        ) from error
    return mask.reshape(shape)


def _check_counts(owner: Binary | Groups, available: int, things: str) -> None:
    if owner.at_most is not None and owner.exactly is not None:
        raise SetError(f"{owner._title()} takes at_most or exactly, not both.")
    for name, count in (("at_most", owner.at_most), ("exactly", owner.exactly)):
        whole = isinstance(count, Real) and float(count).is_integer() and float(count) >= 0
        if count is not None and not whole:
            way = f" {SCALING}" * (isinstance(count, cp.Expression) and bool(count.variables()))
            raise SetError(
                f"{owner._title()} needs a whole number, 0 or more, as {name}, not {count!r}.{way}"
            )
    if owner.exactly is not None and owner.exactly > available:
        raise SetError(f"{owner._title()} is empty: exactly={owner.exactly}, of only {available} {things}.")


def _counted(owner: Binary | Groups, polytope: Polytope, counted: Bools) -> Polytope:
    count, name = (owner.at_most, "at_most") if owner.exactly is None else (owner.exactly, "exactly")
    if count is None:
        return polytope
    row = np.append(float(count), -1.0 * counted)
    limited = polytope.with_row(row, f"{owner.parameters[0].name()}.{name}")
    return replace(limited, equality=np.append(polytope.equality, name == "exactly"))
