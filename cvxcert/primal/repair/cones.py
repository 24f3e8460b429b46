"""Repair one central solution ``c`` of an inner problem with cones, for many scenarios at once.

A repair is the point nearest to ``c``, in the norm of the barrier's Hessian, that meets what the failures impose. With
the inverse ``K`` of the Newton matrix, and those constraints as the rows of ``A``, that is ``c + K @ A.T @ w``, where
``A @ K @ A.T @ w == targets``. Each round adds a constraint for the worst violation: a bound, or a tangent of a cone,
set a little inside. Nothing of this is trusted, since each point is then checked against every row and cone.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, entry_rows, gather, min_by, sparse, stack, sum_by
from cvxcert.model.tolerances import ACCURACY, NOISE, ROUNDING, TINY, TOLERANCE
from cvxcert.primal.repair.cone_centre import ConeCentre, Cones, cone_centre_of, forms_and_cones
from cvxcert.primal.repair.forms import LinearForms
from cvxcert.primal.repair.meter import ScanMeter
from cvxcert.primal.serving import KnownDuals
from cvxcert.recourse.conic import InnerConic
from cvxcert.recourse.protocol import Optimum
from cvxcert.uncertainty.flips import Flips

_MAX_ROWS = 6_000  # the table has a double for each pair
_ROUNDS = 20  # after which hardly any scenario is repaired
_NOISES = 100  # a row may miss by so many times NOISE of its terms, for which the cutoff is lowered as in ``serving``


class ConeRepairer:
    """Centres once the solves have cost a part of what that does, and again when the cutoff has risen."""

    def __init__(self, inner: InnerConic, flips: Flips, meter: ScanMeter) -> None:
        self._inner, self._flips, self._meter, self._duals = inner, flips, meter, KnownDuals(inner)
        self._table: ConeTable | None = None
        self._tried, self._missed_work, self._credit = -math.inf, 0.0, 0.0
        height = inner.rows.tensor.shape[0]
        self._build_work = 0.05 + height**2 / 1e7 if height <= _MAX_ROWS else math.inf

    def note_solve(self, optimum: Optimum, work: float) -> None:
        self._missed_work, self._credit = self._missed_work + work, self._credit + work / 10
        if optimum.has_point:
            self._duals.note(optimum)

    def wants_centre(self, cutoff: float, work_ahead: float) -> bool:
        share = 0.3 if cutoff - self._tried >= 0.03 * abs(cutoff) else 4
        is_due = self._missed_work >= share * self._build_work and work_ahead >= self._build_work
        return is_due and self._tried < cutoff < math.inf

    def centre(self, cutoff: float, settings: Settings) -> Iterator[None]:
        began, self._tried, self._missed_work = self._meter.work(), cutoff, 0.0
        allowance, unit = self._duals.allowance(cutoff, settings), self._inner.units.objective
        level = cutoff / unit - _NOISES * allowance.noise_cost
        if problem := forms_and_cones(self._inner, self._flips, level, allowance.cap):
            forms, cones = problem
            with suppress(RuntimeError):  # a singular matrix
                if centre := (yield from cone_centre_of(forms, cones, settings)):
                    self._table = ConeTable(forms, cones, centre, self._flips.polytope.size, allowance.cap)
        self._build_work = max(self._build_work, self._meter.work() - began)
        self._credit = max(self._credit, 0.0) + self._build_work
        self._build_work *= 4 if self._table is None else 1

    def repair(self, flipped: Ints, work_each: float) -> Generator[None, None, Bools]:
        """Mark the scenarios that are repaired. Any other costs about ``work_each``."""
        repaired, step = np.zeros(len(flipped), bool), 512
        for start in range(0, len(flipped), step):
            if self._table is None or self._credit < 0:
                break
            began = self._meter.work()
            with np.errstate(all="ignore"):  # a singular system gives a point that fails the check
                repaired[start : start + step] = done = self._table.repair(flipped[start : start + step])
            self._meter.repaired += int(done.sum())
            self._credit += done.sum() * work_each - (self._meter.work() - began)
            yield
        return repaired


@dataclass(frozen=True, eq=False)
class _Systems:
    """For each scenario, ``matrix @ w == targets``. Its constraints are sums of terms, which are listed for all.

    A term belongs to the constraint ``position`` of the scenario ``owner``. That measures ``weight`` times a
    ``reading``, and its multiplier acts on ``control``.
    """

    matrix: Floats
    targets: Floats
    owner: Ints
    position: Ints
    reading: Ints
    control: Ints
    weight: Floats

    def multipliers(self) -> Floats:
        """Each term's. Constraints may repeat each other, or be padding, so the diagonal gets a ridge."""
        ridged, every = self.matrix.copy(), np.arange(self.targets.shape[1])
        ridged[:, every, every] += 10 * ROUNDING * self.matrix[:, every, every] + ROUNDING**1.5
        with suppress(np.linalg.LinAlgError):
            w = np.linalg.solve(ridged, self.targets[..., None])
            return np.asarray(self.weight * w[self.owner, self.position, 0])
        return np.full(len(self.owner), np.nan)

    def extended(
        self, kept: Bools, terms: tuple[Ints, Ints, Floats], targets: Floats, table: Floats
    ) -> "_Systems":
        """Of the scenarios ``kept``, each with one more constraint. Its ``terms`` are owners, readings and weights."""
        count, size = int(kept.sum()), self.targets.shape[1] + 1
        stays, number = kept[np.r_[self.owner, terms[0]]], np.cumsum(kept) - 1
        owner = number[np.r_[self.owner, terms[0]][stays]]
        position = np.r_[self.position, np.full(len(terms[0]), size - 1)][stays]
        reading, control = np.r_[self.reading, terms[1]][stays], np.r_[self.control, terms[1]][stays]
        weight, is_new = np.r_[self.weight, terms[2]][stays], position == size - 1
        moves = sparse(owner[is_new], reading[is_new], weight[is_new], (count, len(table))) @ table
        matrix = np.empty((count, size, size))
        matrix[:, :-1, :-1] = self.matrix[kept]
        for line, read in ((matrix[:, :, -1], reading), (matrix[:, -1], control)):
            line[:] = sum_by(owner * size + position, weight * moves[owner, read], line.size).reshape(
                line.shape
            )
        return _Systems(matrix, np.c_[self.targets, targets][kept], owner, position, reading, control, weight)


class ConeTable:
    """The *readings* of a step are its forms, its cones' rows, and the dual variables of the fixed forms.

    A unit of multiplier on reading ``k`` moves the point by ``responses[k]``, and the readings by ``table[k]``. On
    a dual variable, a multiplier shifts that equality. To release one is to hold its dual variable at 0.
    Arrays of points, forms and bounds have a column for each scenario.
    """

    def __init__(self, forms: LinearForms, cones: Cones, centre: ConeCentre, size: int, cap: float) -> None:
        self._caps = (cap / forms.sensitivity * ~forms.is_column)[:, None]  # on the residual of each form
        self._forms, self._cones, self._centre, self._fixed = forms, cones, centre.point, centre.fixed
        matrix, c, primal, y = forms.matrix, forms.changes, stack([forms.matrix, cones.matrix]), centre.point
        readings = sp.csr_array(sp.block_diag([primal, sp.eye_array(int(centre.fixed.sum()))]))
        solutions, count = centre.newton(readings.T.toarray()), len(centre.fixed)
        self._responses, self._table = solutions[: len(y)].T.copy(), (readings @ solutions).T.copy()
        self._values, self._rows = matrix @ y, cones.at(y[:, None])
        self._depths, self._spread = (
            cones.depths(self._rows),
            np.sqrt(abs(self._table.diagonal()[:count])) + TINY,
        )
        self._changes = sparse(c.coordinate, np.arange(len(c.form)), 1.0, (size + 1, len(c.form)))
        self._control = np.where(
            centre.fixed, primal.shape[0] + np.cumsum(centre.fixed) - 1, np.arange(count)
        )
        # A row must not pass without one of its terms, however small.
        terms = abs(matrix.data) * np.where(abs(y) > TOLERANCE, abs(y), 1.0)[matrix.indices]
        self._ceiling = 1e-4 * min_by(entry_rows(matrix), terms, count)[:, None]

    def repair(self, flipped: Ints) -> Bools:
        lower, upper, systems = self._imposed(flipped)
        repaired, index = np.zeros(len(flipped), bool), np.arange(len(flipped))
        for _ in range(_ROUNDS):
            (count, size), each = systems.targets.shape, np.arange(len(index))
            controls = sparse(
                systems.owner, systems.control, systems.multipliers(), (count, len(self._table))
            )
            y = (controls @ self._responses + self._centre).T.copy()
            values, rows = self._forms.matrix @ y, self._cones.at(y)
            misses = np.maximum(np.maximum(lower - values, values - upper), 0.0)
            misses *= (misses > ACCURACY) * (~self._fixed / self._spread)[:, None]
            outside = -self._cones.depths(rows) / self._depths
            form, cone = misses.argmax(axis=0), outside.argmax(axis=0)
            by_form, by_cone = misses[form, each], outside[cone, each]
            is_done = (by_form <= 0) & (by_cone <= ACCURACY)
            repaired[index[is_done]] = self._passes(y[:, is_done], lower[:, is_done], upper[:, is_done])
            charge(1.5e-3 + count * (2e-8 * (len(values) + len(rows) + size**2) + 5e-10 * size * len(y)))
            if not (goes_on := ~is_done & (np.maximum(by_form, by_cone) < 1 / TOLERANCE)).any():
                break
            low, high, is_bound = lower[form, each], upper[form, each], by_form > by_cone
            inset = 0.02 * np.minimum(self._spread[form], high - low)
            at_bound = np.where(values[form, each] < low, low + inset, high - inset) - self._values[form]
            owner, row, normal, at_tangent = self._tangents(cone, rows)
            chosen = np.r_[is_bound, ~is_bound[owner]]
            terms = np.r_[each, owner], np.r_[form, len(values) + row], np.r_[np.ones(count), normal]
            terms = terms[0][chosen], terms[1][chosen], terms[2][chosen]
            systems = systems.extended(goes_on, terms, np.where(is_bound, at_bound, at_tangent), self._table)
            lower, upper, index = lower[:, goes_on], upper[:, goes_on], index[goes_on]
        return repaired

    def _imposed(self, flipped: Ints) -> tuple[Floats, Floats, _Systems]:
        """The bounds of the forms, and a constraint for each that the failures fix, or release."""
        forms, c, count = self._forms, self._forms.changes, len(flipped)
        slot, entry = gather(self._changes, flipped.ravel() % self._changes.shape[0])
        owner, change = slot // max(flipped.shape[1], 1), self._changes.indices[entry]
        lower, upper = (ends[:, None].repeat(count, axis=1) for ends in (forms.lower, forms.upper))
        lower[c.form[change], owner], upper[c.form[change], owner] = -np.inf, np.inf
        np.maximum.at(lower, (c.form[change], owner), c.lower[change])
        np.minimum.at(upper, (c.form[change], owner), c.upper[change])
        owner, form = np.divmod(np.unique(owner * len(lower) + c.form[change]), len(lower))
        is_set = lower[form, owner] == upper[form, owner]
        owner, form, is_set = (part[is_set | self._fixed[form]] for part in (owner, form, is_set))
        position, control = np.arange(len(owner)) - np.searchsorted(owner, owner), self._control[form]
        reading, shape = np.where(is_set, form, control), (count, position.max(initial=0) + 1)
        (readings, controls), (targets, is_used) = np.zeros((2, *shape), np.intp), np.zeros((2, *shape))
        readings[owner, position], controls[owner, position], is_used[owner, position] = reading, control, 1.0
        targets[owner, position] = np.where(is_set, lower[form, owner] - self._values[form], 0.0)
        matrix = self._table[controls[:, None], readings[:, :, None]] * is_used[:, None] * is_used[:, :, None]
        return lower, upper, _Systems(matrix, targets, owner, position, reading, control, np.ones(len(form)))

    def _tangents(self, cone: Ints, rows: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """For one cone of each scenario: the owner, row and weight of each term of its tangent, and the targets."""
        owner, row = gather(self._cones.members, cone)
        is_axis, along = self._cones.sign[row] < 0, rows[row, owner]
        normal = np.where(
            is_axis, -along / np.sqrt(sum_by(owner, is_axis * along**2, len(cone)) + TINY)[owner], 1.0
        )
        return (
            owner,
            row,
            normal,
            0.3 * self._depths[cone, 0] - sum_by(owner, normal * self._rows[row, 0], len(cone)),
        )

    def _passes(self, y: Floats, lower: Floats, upper: Floats) -> Bools:
        """The check. Each column is first put within its own bounds, which it then meets exactly."""
        forms, cones, matrix = self._forms, self._cones, self._forms.matrix
        own = np.flatnonzero(forms.is_column)
        columns = matrix.indices[matrix.indptr[own]]
        y[columns] = np.clip(y[columns], lower[own], upper[own])
        values, gross = matrix @ y, abs(matrix) @ (abs(y) + abs(self._centre)[:, None])
        allowed = np.minimum(_NOISES * NOISE * np.maximum(gross, 1.0), self._ceiling)
        allowed = np.minimum(allowed, self._caps)
        meets = np.ones(y.shape[1], bool)
        for need, has in ((lower, values), (-upper, -values)):  # nor without a small constant
            meets &= (need - has <= np.where(need > 0, np.minimum(allowed, 1e-4 * need), allowed)).all(axis=0)
        rounding = ROUNDING * (cones.members @ (abs(cones.matrix) @ abs(y) + abs(cones.constant)[:, None]))
        return np.asarray(meets & (cones.depths(cones.at(y)) >= rounding).all(axis=0))
