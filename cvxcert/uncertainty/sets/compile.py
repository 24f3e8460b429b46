"""Turn a set into a Region, refusing one that is empty or outside what its Parameters declare.

A set over diagonal, sparse or symmetric Parameters is cut down to the values that they can take.
"""

import copy
import itertools
from dataclasses import replace
from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.attributes import (
    ZERO,
    as_matrices,
    broken_structure,
    declared_range,
    integer_entries,
    sources,
    structure_of,
)
from cvxcert.frontend.model import entry_names
from cvxcert.model.arrays import Floats, Ints, Sparse, entry_rows, sparse, stack
from cvxcert.model.region import Polytope, Region, plain_polytope
from cvxcert.model.tolerances import ACCURACY, NOISE
from cvxcert.uncertainty.geometry import maximise_linear
from cvxcert.uncertainty.sets.base import BaseSet, UncertaintySet
from cvxcert.uncertainty.sets.constrained import Constrained
from cvxcert.uncertainty.sets.failures import Groups
from cvxcert.uncertainty.sets.intervals import Box, Budget
from cvxcert.uncertainty.sets.points import Hull, Scenarios

_MAX_ORDER_FOR_VERTICES = 12  # an exact test of a larger matrix's semidefiniteness takes too long


def check_set(uncertainty: object) -> None:
    if not isinstance(uncertainty, UncertaintySet):
        raise UsageError(
            f"uncertainty must be a set such as cvxcert.Binary or cvxcert.Box, not {type(uncertainty).__name__}."
            + " Join several sets with *." * isinstance(uncertainty, list | tuple)
        )


def region_of(uncertainty: UncertaintySet) -> Region:
    check_set(uncertainty)
    return Region(tuple(_checked(factor) for factor in uncertainty._factors()))


def _checked(factor: BaseSet) -> Polytope:
    declared = declarations(factor)
    polytope = structured_polytope(factor) if declared else factor._polytope()
    is_inhabited = polytope.contains(_likely_member(polytope)) or polytope.is_point_list
    if not is_inhabited and maximise_linear(polytope, np.zeros(polytope.size), Settings()) is None:
        over = " over 0/1 values" if polytope.binary.any() else ""
        note = f" Note that {declared}." if declared else ""
        raise SetError(f"{factor._title()} is empty: its constraints contradict each other{over}.{note}")
    least, greatest = entry_ranges(polytope)
    _check_declared(factor, polytope, least, greatest)
    if declared:
        check_semidefinite(factor, least, greatest)
    return polytope


def entry_ranges(polytope: Polytope) -> tuple[Floats, Floats]:
    """Bounds on each of the Parameters' entries, with no solver."""
    if polytope.is_point_list:
        points = polytope.image[:, 1:].toarray()
        return points.min(axis=1), points.max(axis=1)
    return polytope.range_of(polytope.image)


def _likely_member(polytope: Polytope) -> Floats:
    """Guess a member, which spares a MILP: the lower bounds, with the first k binaries at 1 where k must be."""
    z, rows = polytope.lower.copy(), polytope.rows[polytope.equality]
    for first, last in pairwise(rows.indptr.tolist()):
        indices, values = rows.indices[first:last], rows.data[first:last]
        members, slopes = indices[indices > 0] - 1, values[indices > 0]
        if len(members) and (slopes == slopes[0]).all() and polytope.binary[members].all():
            raised = members[: max(0, round(-values[indices == 0].sum() / slopes[0]))]
            z[raised] = polytope.upper[raised]
    return z


def _check_declared(factor: BaseSet, polytope: Polytope, least: Floats, greatest: Floats) -> None:
    parameters = factor.parameters
    ranges = [declared_range(parameter) for parameter in parameters]

    def refuse(entry: int, reason: str) -> SetError:
        name = [name for p in parameters for name in entry_names(p.name(), p.shape)][entry]
        return SetError(f"{factor._title()} lets {name} {reason}. Narrow the set, or drop the attribute.")

    for side, sign, reach in ((0, -1.0, least), (1, 1.0, greatest)):
        declared = np.concatenate([limits[side] for limits in ranges])
        for entry in np.flatnonzero(sign * reach > sign * declared).tolist():
            z = maximise_linear(polytope, sign * polytope.image[[entry]].toarray()[0, 1:], Settings())
            value = reach[entry] if z is None else polytope.scenario(z)[entry]
            if sign * (value - declared[entry]) > 10 * NOISE * max(abs(least[entry]), abs(greatest[entry])):
                raise refuse(entry, f"reach {value:g}, outside its declared sign or bounds")

    image = polytope.image
    is_continuous = np.append(False, polytope.free & ~polytope.binary)[image.indices]
    fractional = entry_rows(image)[is_continuous | (image.data % 1 != 0)]
    whole = np.concatenate([integer_entries(parameter) for parameter in parameters])
    for entry in fractional[whole[fractional]]:
        if least[entry] < greatest[entry] or least[entry] % 1:
            raise refuse(entry, "be fractional, although it is declared integer or boolean")


def declarations(factor: BaseSet) -> str:
    """Name the structures of a set's Parameters, for a message. Empty if there are none."""
    return " and ".join(f"{p.name()} is declared {a}" for p in factor.parameters if (a := structure_of(p)))


def structured_polytope(factor: BaseSet) -> Polytope:
    """The set's intersection with the structure. A listed point or group that breaks it is refused."""
    if isinstance(factor, Hull | Scenarios | Groups):
        _check_listed(factor)
        return factor._polytope()
    source = joint_sources(factor)
    if isinstance(factor, Box):
        polytope = _box(factor, source)
    elif isinstance(factor, Constrained):
        polytope = _with_constraints(factor, source)
    else:
        if isinstance(factor, Budget):  # to move a zero up and down again only wastes budget
            stays = (source == ZERO).reshape(factor.p.shape, order="F") & (factor.nominal == 0)
            factor = replace(factor, deviation=np.where(stays, 0.0, factor.deviation))
        polytope = _with_rows(factor._polytope(), source, f"{factor.parameters[0].name()}.structure")
    if not polytope.is_discrete:
        # Solvers meet rows only to a tolerance. With this image, every scenario has the structure exactly.
        polytope = replace(polytope, image=sp.csr_array(_selection(source) @ polytope.image).sorted_indices())
    return polytope


def check_semidefinite(factor: BaseSet, least: Floats, greatest: Floats) -> None:
    """Refuse a set unless the ranges of its entries keep each ``PSD`` or ``NSD`` Parameter so."""
    if isinstance(factor, Hull | Scenarios):  # their points were checked, and the cone is convex
        return
    ends = np.cumsum([p.size for p in factor.parameters])[:-1]
    for p, ranges in zip(factor.parameters, np.split(np.array([least, greatest]), ends, axis=1), strict=True):
        if structure_of(p) in ("PSD", "NSD"):
            one, other = np.split(as_matrices(p, ranges), 2)
            pairs = zip((one + other) / 2, abs(one - other) / 2, strict=True)
            if any(_least_eigenvalue(*pair) < -10 * ACCURACY for pair in pairs):
                raise SetError(
                    f"{factor._title()} is not polyhedral: {p.name()} is declared {structure_of(p)}, and the "
                    "ranges of its entries do not keep it so. Narrow them, use a Hull, or declare it symmetric."
                )


def _least_eigenvalue(centre: Floats, radius: Floats) -> float:
    """A lower bound over the symmetric matrices within ``radius`` of ``centre``, entry by entry."""
    if len(centre) > _MAX_ORDER_FOR_VERTICES:
        diagonal = np.diag(np.diag(radius))
        return float(np.linalg.eigvalsh(centre - diagonal)[0] - np.linalg.eigvalsh(radius - diagonal)[-1])
    # x' A x is least where each entry moves against the sign of x[i] x[j].
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=len(centre) - 1)])
    return float(np.linalg.eigvalsh(centre - signs[:, :, None] * radius * signs[:, None, :]).min())


def _check_listed(factor: Hull | Scenarios | Groups) -> None:
    if isinstance(factor, Groups):
        listed = {f"the group {name}": 1.0 * mask for name, mask in factor.groups.items()}
    else:
        listed = {f"points[{k}]": point for k, point in enumerate(factor.points)}
    for name, value in listed.items():
        if reason := broken_structure(factor.p, value.reshape((1, -1), order="F")):
            raise SetError(f"{factor._title()} has {name}, which gives {factor.p.name()} {reason}.")


def joint_sources(factor: BaseSet) -> Ints:
    parts, start = [], 0
    for parameter in factor.parameters:
        own = sources(parameter)
        parts.append(np.where(own == ZERO, ZERO, start + own))
        start += parameter.size
    return np.concatenate(parts)


def _selection(source: Ints) -> Sparse:
    """The matrix that replaces each entry by its source."""
    entries = np.flatnonzero(source != ZERO)
    return sparse(entries, source[entries], 1.0, (len(source), len(source)))


def _equations(source: Ints) -> Sparse:
    """The rows that are 0 at just those entries which have the structure."""
    differences = sp.csr_array(sp.eye_array(len(source)) - _selection(source))
    return differences[np.flatnonzero(source != np.arange(len(source)))]


def _box(box: Box, source: Ints) -> Polytope:
    """Still a box, over the entries that are their own source."""
    lower, upper = box.lower.flatten(order="F"), box.upper.flatten(order="F")
    is_zero, kept = source == ZERO, np.flatnonzero(source == np.arange(len(source)))
    np.maximum.at(lower, source[~is_zero], lower[~is_zero])
    np.minimum.at(upper, source[~is_zero], upper[~is_zero])
    names = entry_names(box.p.name(), box.p.shape)
    for entry in np.flatnonzero((lower > upper) | (is_zero & ((lower > 0) | (upper < 0))))[:1]:
        needed = "be 0" if is_zero[entry] else "equal its mirror entry"
        raise SetError(f"{box._title()} is empty: {declarations(box)}, and {names[entry]} cannot {needed}.")
    image = _selection(source) @ sparse(kept, 1 + np.arange(len(kept)), 1.0, (len(source), 1 + len(kept)))
    return plain_polytope(lower[kept], upper[kept], [names[k] for k in kept], image=image)


def _with_constraints(factor: Constrained, source: Ints) -> Polytope:
    """As constraints, the equations also help to bound the set."""
    entries = cp.hstack([cp.vec(parameter, order="F") for parameter in factor.parameters])
    narrowed = copy.copy(factor)
    if (equations := _equations(source)).shape[0]:
        structure = (equations @ entries == 0).set_label("structure")
        narrowed._keep("constraints", (*factor.constraints, structure))
    try:
        return narrowed._polytope()
    except SetError as error:
        raise SetError(f"{error} Note that {declarations(factor)}.") from None


def _with_rows(polytope: Polytope, source: Ints, name: str) -> Polytope:
    rows = sp.csr_array(_equations(source) @ polytope.image)
    rows.eliminate_zeros()
    rows = rows[np.flatnonzero(np.diff(rows.indptr))].sorted_indices()
    return replace(
        polytope,
        rows=stack([polytope.rows, rows]),
        equality=np.append(polytope.equality, np.ones(rows.shape[0], bool)),
        row_names=(*polytope.row_names, *entry_names(name, rows.shape[:1])),
        is_point_list=polytope.is_point_list and not rows.shape[0],
    )
