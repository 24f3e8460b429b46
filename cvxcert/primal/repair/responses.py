"""How the central solution moves when one form is constrained, and a bound on the error of that move.

A *control* ``k`` is a multiplier on an inequality's form, or a shift of an equality's right-hand side. Its
response ``d[k]`` solves the centre's Newton system for a unit of it. A repaired point is
``centre + sum(multipliers[k] * d[k])`` over a few controls, so its residuals are within what is allowed if
``base_error + sum(abs(multipliers[k]) * error[k]) <= 1``. A *side* is one finite bound of an inequality, and the
point takes the share ``sum(multipliers[k] * usage[k, side])`` of the slack that the centre has there.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxcert.engine.work import charge, work_done
from cvxcert.model.arrays import Bools, Floats, Ints, entry_rows, max_by, min_by
from cvxcert.model.tolerances import ACCURACY, EPSILON, NOISE, RESOLUTION, ROUNDING
from cvxcert.primal.repair.centre import Centre
from cvxcert.primal.repair.forms import LinearForms
from cvxcert.primal.repair.reduction import DENSE_ROW
from cvxcert.primal.serving import Allowance

SINGLE_EPSILON = float(np.finfo(np.float32).eps)
MAX_TABLE_BYTES = 1_000_000_000  # a larger table is built in parts, each replacing the last
CACHE_ENTRIES = 150_000  # of the arrays that one step works on


@dataclass(frozen=True, eq=False)
class Constraints:
    """The constraints that a repair may impose on the step ``d`` from the centre.

    Constraint ``q`` is ``least[q] <= a[control[q]] @ d <= most[q]``, where ``a`` holds the forms. When active, it
    is fixed at ``target[q]``. Index 0 is padding, and the next ones are the sides, by their numbers. The others come
    from failures: ``released`` lists the equalities that each coordinate drops, and ``imposed`` the bounds that it
    adds. Both are padded with 0, and end with a row for no coordinate.
    """

    control: Ints
    target: Floats
    least: Floats
    most: Floats
    allowed: Floats  # the miss that is rounding alone
    sides: Ints  # the two that the range replaces
    released: Ints
    imposed: Ints
    watched: Ints  # the same, with each range only checked; the next two constraints hold it at its ends
    is_active: Bools  # whether it has a multiplier
    impossible: Bools  # coordinates that leave some form no value


class Responses:
    """A row for each control that was needed so far. Control 0 does nothing, and side 0 is never used."""

    def __init__(
        self, forms: LinearForms, centre: Centre, size: int, allowance: Allowance, share: float
    ) -> None:
        self._forms, self._newton = forms, centre.newton
        self._magnitudes = abs(forms.matrix)
        self._rounding = EPSILON * np.sqrt(np.diff(forms.matrix.indptr))
        values, gross = forms.matrix @ centre.point, self._magnitudes @ abs(centre.point)
        fixed, c = centre.lower == centre.upper, forms.changes
        residual = np.where(fixed, abs(values - centre.lower), 0.0)
        allowed, self._noise = _allowed_residuals(forms, centre, gross, allowance, share)
        self.base_error = float(self._error_of((residual + self._rounding * gross)[:, None])[0])
        values, self._fixed = np.where(fixed, centre.lower, values), np.flatnonzero(fixed)
        down, up = centre.lower - values, centre.upper - values
        if not ((down < 0) & (up > 0))[~fixed].all() or (residual > allowed).any():
            self.base_error = np.inf

        below, above = (np.flatnonzero(np.isfinite(side) & ~fixed) for side in (down, up))
        self._side_forms, self._slack = np.r_[below, above], np.r_[down[below], up[above]]
        self.first_of_failure = first = len(self._slack) + 1
        sides = np.zeros((2, len(values)), np.intp)
        sides[0, below], sides[1, above] = np.split(np.arange(1, first), [len(below)])

        covers = (c.lower <= centre.lower[c.form]) & (centre.upper[c.form] <= c.upper)
        released = covers & (c.lower < c.upper) & (forms.lower == forms.upper)[c.form]
        imposed = ~covers & (c.lower <= c.upper)
        self._controlled = np.unique(np.r_[self._side_forms, c.form[released | imposed]])
        self._is_released = np.isin(self._controlled, c.form[released])
        count, control_of = len(self._controlled) + 1, np.zeros(len(values), np.intp)
        control_of[self._controlled] = np.arange(1, count)

        least, most = c.lower - values[c.form], c.upper - values[c.form]
        nearest = np.minimum(-down, up)[c.form]
        # A form that a failure confines is aimed a little inside its new bounds.
        inset = 0.1 * np.minimum(np.maximum(most - least, 0), np.where(np.isfinite(nearest), nearest, 0.0))
        target = np.where(released, 0.0, np.clip(0.0, least + inset, most - inset))
        ranged = np.flatnonzero(imposed & (least < most))
        change = np.r_[np.arange(len(least)), np.repeat(ranged, 3)]
        ends = np.nan_to_num(np.c_[0 * ranged, least[ranged], most[ranged]], posinf=0.0, neginf=0.0)
        form, watching = np.r_[self._side_forms, c.form[change]], np.arange(first + len(least))
        watching[first + ranged] = watches = first + len(least) + 3 * np.arange(len(ranged))
        listed = _by_coordinate(c.coordinate, imposed, size, first)
        self.constraints = Constraints(
            np.r_[0, control_of[form]],
            np.r_[0.0, self._slack, target, ends.ravel()],
            np.r_[-np.inf, down[self._side_forms], least[change]],
            np.r_[np.inf, up[self._side_forms], most[change]],
            np.r_[0.0, allowed[form]],
            np.c_[[0, 0], sides[:, form]],
            _by_coordinate(c.coordinate, released, size, first),
            listed,
            watching[listed],
            ~np.isin(np.arange(len(form) + 1), watches),
            np.bincount(c.coordinate[c.lower > c.upper], minlength=size + 1) > 0,
        )

        self.capacity = min(count, max(2, MAX_TABLE_BYTES // (8 * count + 4 * first)))
        self.is_partial = self.capacity < count
        self.readings = np.zeros((self.capacity, count))  # a form's move, or if released its dual variable
        self.usage: NDArray[np.float32] = np.zeros((self.capacity, first), np.float32)  # of each side's slack
        self.error, self.reach, self.ridge = np.zeros((3, self.capacity))
        self.ridge[0] = 1.0
        self._place: Ints = np.r_[0, np.full(count - 1, -1)]
        self._filled = 1
        charge(2e-3 + 5e-8 * forms.matrix.nnz)
        self._step = max(8, CACHE_ENTRIES // len(values))

    def work_for_failures(self) -> float:
        """The work of the rows that the failures' own constraints need, judged by computing a few."""
        d, began = self.constraints, work_done()
        controls = np.unique(d.control[np.c_[d.released, d.imposed]])
        self.places(some := controls[:9])
        return (work_done() - began) * len(controls) / max(len(some), 1)

    def prepare(self, constraints: Ints) -> Iterator[None]:
        """Compute the rows that these constraints need, if they fit, and yield after each few."""
        if self._filled == len(self._place):
            return
        needed = np.zeros(len(self._place), bool)
        needed[self.constraints.control[constraints]] = True
        missing = np.flatnonzero(needed & (self._place < 0))
        if len(missing) and len(self._place) - self._filled <= self._step:
            missing = np.flatnonzero(self._place < 0)
        if self._filled + len(missing) <= self.capacity:
            for start in range(0, len(missing), self._step):
                self._fill(missing[start : start + self._step])
                yield

    def places(self, controls: Ints) -> Ints | None:
        """The rows of the table for these controls, computed if need be. ``None`` if they cannot all fit."""
        places = self._place[controls]
        if places.min(initial=0) >= 0:
            return places
        missing = np.unique(controls[places < 0])
        if self._filled + len(missing) > self.capacity:
            missing = np.unique(controls[controls > 0])
            if len(missing) >= self.capacity:
                return None
            self._place[1:], self._filled = -1, 1
        for start in range(0, len(missing), self._step):
            self._fill(missing[start : start + self._step])
        return self._place[controls]

    def _fill(self, controls: Ints) -> None:
        newton, matrix, form = self._newton, self._forms.matrix, self._controlled[controls - 1]
        each, is_shift = np.arange(len(controls)), newton.fixed[form]
        sides = np.zeros((newton.width + len(newton.rows), len(controls)), order="F")
        forms = sp.coo_array(matrix[form[~is_shift]])
        sides[forms.col, each[~is_shift][forms.row]] = forms.data
        sides[newton.width + np.searchsorted(newton.rows, form[is_shift]), each[is_shift]] = 1.0
        solution = newton.solve(sides)
        solution[:, ~(abs(solution).max(axis=0) < 1e20)] = 0.0
        response = np.ascontiguousarray(solution[: newton.width])
        moves = matrix @ response

        errors = self._magnitudes @ abs(response)
        errors *= self._rounding[:, None]
        residual = moves[self._fixed]
        residual[np.searchsorted(self._fixed, form[is_shift]), each[is_shift]] -= 1.0
        errors[self._fixed] += abs(residual)

        readings = moves[self._controlled]
        released = self._controlled[self._is_released]
        readings[self._is_released] = solution[newton.width + np.searchsorted(newton.rows, released)]
        # A released form keeps the proximal weight, which settles an island's angles.
        readings[controls - 1, each] -= newton.proximal * self._is_released[controls - 1]
        usage = moves[self._side_forms] / self._slack[:, None]

        span = slice(self._filled, self._filled + len(controls))
        self.readings[span, 1:], self.usage[span, 1:] = readings.T, usage.T
        self.error[span], self.reach[span] = self._error_of(errors), abs(usage).max(axis=0, initial=0.0)
        own = readings[controls - 1, each]
        self.ridge[span] = np.where(self._is_released[controls - 1], 0.0, ROUNDING / 2 * (abs(own) + 1e-4))
        self._place[controls], self._filled = np.arange(span.start, span.stop), span.stop
        charge(4e-4 + 2.3e-8 * moves.size + 3e-9 * matrix.nnz * len(controls))

    def _error_of(self, errors: Floats) -> Floats:
        """For each column of errors in the forms, the share that it takes of what is allowed."""
        return np.asarray((errors / self._noise[:, None]).max(axis=0))


def _allowed_residuals(
    forms: LinearForms, centre: Centre, gross: Floats, allowance: Allowance, share: float
) -> list[Floats]:
    """For each form, the largest measured residual; and the largest bound on its error, which is pessimistic.

    A repaired point's own terms are not known. So those of the centre, ``gross``, stand in, within the range of
    scaled data.
    """
    matrix, is_column, ceiling = forms.matrix, forms.is_column, _under_least_term(forms, centre)
    sizes, limits = np.maximum(np.minimum(gross, 1e3) * forms.sensitivity, 1.0), []
    for residual in (allowance.residual(sizes, share), 10 * allowance.residual(sizes, 2 * NOISE)):
        limits.append(limit := np.minimum(residual / forms.sensitivity, ceiling))
        # To clip a column to its bounds moves its residual into its other forms.
        of_column = min_by(matrix.indices, limit[entry_rows(matrix)] / abs(matrix.data), matrix.shape[1])
        limit[is_column] = of_column[matrix.indices[matrix.indptr[:-1][is_column]]]
    return limits


def _under_least_term(forms: LinearForms, centre: Centre) -> Floats:
    """For each form, a residual that is small beside all that may be left of it in a scenario.

    ``supply == 1e-12 * growth`` must not pass with no supply. A bound that excludes 0 is always left. At any other,
    each term may be the last one. Only the noise that an inverse leaves in a dense row does not count.
    """
    matrix, c, count = forms.matrix, forms.changes, len(forms.lower)
    row, sizes = entry_rows(matrix), abs(centre.point) + centre.newton.spread()
    terms = abs(matrix.data) * np.where(sizes > RESOLUTION, sizes, 1.0)[matrix.indices]
    noise = ACCURACY / 10 * max_by(row, terms, count) * (np.diff(matrix.indptr) > DENSE_ROW)
    least_term = min_by(row, np.where(terms > noise[row], terms, np.inf), count)
    form = np.tile(np.r_[np.arange(count), c.form], 2)
    need = np.r_[forms.lower, c.lower, -forms.upper, -c.upper]
    least = np.where(need > noise[form], need, np.maximum(-need, least_term[form]))
    return 1e-4 * min_by(form, least, count)


def _by_coordinate(coordinate: Ints, chosen: Bools, size: int, first: int) -> Ints:
    change = np.flatnonzero(chosen)
    change = change[np.argsort(coordinate[change], kind="stable")]
    owner = coordinate[change]
    table = np.zeros((size + 1, np.bincount(owner).max(initial=0)), np.intp)
    table[owner, np.arange(len(owner)) - np.searchsorted(owner, owner)] = first + change
    return table
