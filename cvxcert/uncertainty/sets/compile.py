"""Turn a set into a Region, refusing one that is empty or outside what its Parameters declare."""

from itertools import pairwise

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.attributes import declared_range, integer_entries
from cvxcert.frontend.model import entry_names
from cvxcert.model.arrays import Floats, entry_rows
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tolerances import NOISE
from cvxcert.uncertainty.geometry import maximise_linear
from cvxcert.uncertainty.sets.base import BaseSet, UncertaintySet
from cvxcert.uncertainty.sets.structure import check_semidefinite, declarations, structured_polytope


def check_set(uncertainty: object) -> None:
    if not isinstance(uncertainty, UncertaintySet):
        raise UsageError(
            f"uncertainty must be a set such as cvxcert.Binary or cvxcert.Box, not {type(uncertainty).__name__}."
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
    least, greatest = _entry_ranges(polytope)
    _check_declared(factor, polytope, least, greatest)
    if declared:
        check_semidefinite(factor, least, greatest)
    return polytope


def _entry_ranges(polytope: Polytope) -> tuple[Floats, Floats]:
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
