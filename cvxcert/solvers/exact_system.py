"""A rational solution of linear equations and inequalities, from one that holds up to rounding.

Let ``x`` leave the rows at ``rest = A @ x + b``, and let ``step`` be the size of its worst violation. An LP in
floats finds a short move ``d`` with ``A @ d + rest / step >= 0``, and with a positive slack in every inequality
that can have one. At that magnification its own errors are negligible (iterative refinement, after Gleixner,
Steffy and Wolter). The equalities, and the inequalities that are still tight at ``x + step * d``, are then
solved in rational arithmetic.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np
from flint import fmpq

from cvxcert.checker.format.content import Value
from cvxcert.checker.limits import MAX_DIGITS
from cvxcert.checker.rational.affine import Unproved, require
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints, assembled, max_by, power_of_two, sum_by
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, EPSILON, SOLVER_TOLERANCE, TOLERANCE
from cvxcert.solvers import highs

Key = TypeVar("Key")
Form = dict[int, fmpq]  # an affine function of the unknowns; key 0 holds the constant

_ROUNDS = 4
_GRID = 512  # values are rounded to this fraction of the slack, so that the sums of a row stay within it
LEAST_SLACK = _GRID * EPSILON / 2  # for which the values that are not solved for can be doubles
DESIGN_SLACK = ACCURACY / 8  # for which a value that is solved from a plain sum is a double too
_MOVE_COST = 1e-4  # of a unit of movement, where a unit of slack that is given up costs 1


class NoExactSolution(Unproved):
    """The rows with these names hold together only up to rounding. ``scenario`` is set if they belong to one."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__("some rows hold only up to rounding")
        self.names = tuple(dict.fromkeys(name.lstrip("-") for name in names if name))
        self.scenario: Floats | None = None


def exact(number: Value | int) -> fmpq:
    return fmpq(*number.as_integer_ratio())


def combined(terms: Iterable[tuple[fmpq | int, Form]]) -> Form:
    """The sum of ``weight * form``."""
    result: Form = {}
    for weight, form in terms:
        for j, a in form.items() if weight else ():
            result[j] = result[j] + weight * a if j in result else weight * a
    charge(2e-6 * (1 + len(result)))
    return {j: a for j, a in result.items() if a}


class ExactSystem:
    """Unknowns, each with an approximate value and a typical size, and rows that are ``>= 0`` or ``== 0``."""

    def __init__(self) -> None:
        self._values, self._units = [fmpq(1)], [1.0]
        self._rows: list[Form] = []
        self._equality: list[bool] = []
        self._names: list[str] = []
        self.stay_doubles: set[int] = set()  # unknowns that are solved for only as a last resort

    def unknown(self, value: Value | fmpq, unit: float, *, nonneg: bool = False) -> Form:
        self._values.append(value if isinstance(value, fmpq) else exact(value))
        self._units.append(max(unit, abs(float(value))))
        form = {len(self._values) - 1: fmpq(1)}
        if nonneg:
            self.require(form)
        return form

    def require(self, form: Form, name: str = "", *, equality: bool = False) -> None:
        if form:
            self._rows.append(form)
            self._equality.append(equality)
            self._names.append(name)

    def at(self, form: Form) -> fmpq:
        """The function's value at the present point."""
        return sum((a * self._values[j] for j, a in form.items()), fmpq())

    def size(self, form: Form) -> float:
        return max((abs(float(a)) * self._units[j] for j, a in form.items()), default=0.0)

    def maximum(self, *forms: Form) -> Form:
        """A function that is at least each of these near the present point, and equal to the greatest there."""
        values, size = [self.at(form) for form in forms], max(map(self.size, forms))
        top = max(values)
        near = [f for f, value in zip(forms, values, strict=True) if float(top - value) <= TOLERANCE * size]
        if all(form == near[0] for form in near):
            return near[0]
        greatest = self.unknown(top, size)
        for form in near:
            self.require(combined([(1, greatest), (-1, form)]))
        return greatest

    def value(self, form: Form) -> Value:
        """The function's value for a certificate: a double if it is one."""
        value = self.at(form)
        if exact(nearest := float(value)) == value:
            return nearest
        require(value.height_bits() <= 3.3 * MAX_DIGITS, f"its exact values have over {MAX_DIGITS:,} digits")
        return Fraction(int(value.p), int(value.q))

    def nonzero_values(self, forms: Mapping[Key, Form]) -> dict[Key, Value]:
        return {key: value for key, form in forms.items() if (value := self.value(form))}

    def solve(self, settings: Settings, slack: float = LEAST_SLACK) -> None:
        """Move to a point that meets every row exactly, with ``slack`` times its size to spare if it can."""
        units, equality = power_of_two(self._units), np.array(self._equality, bool)
        entries = [(i, j, float(a)) for i, form in enumerate(self._rows) for j, a in form.items() if j]
        row, column, value = np.reshape(entries, (-1, 3)).T
        row, column = row.astype(np.intp), column.astype(np.intp)
        sizes = power_of_two(max_by(row, abs(value) * units[column], len(equality)))
        value *= units[column] / sizes[row]
        # A variable's own bound needs no slack, unless an equality has to be solved for that variable.
        in_equality = sum_by(column, equality[row], len(units)) > 0
        wants_slack = (sum_by(row, 1 + in_equality[column], len(equality)) > 1) & ~equality

        for attempt in range(_ROUNDS + 1):
            settings.raise_if_expired()
            charge(5e-4 + 9e-6 * len(entries))
            rest = np.array([float(self.at(form)) for form in self._rows]) / sizes
            violations = np.where(equality, abs(rest), -rest)
            if attempt and not (violations > 0).any():
                return
            if attempt == _ROUNDS:
                raise Unproved("its rounding errors could not be removed")
            step = float(power_of_two(violations.max(initial=0.0 if attempt else slack)))
            share = 1.0 if attempt else max(slack / step, 1 / _GRID)
            wanted = share * wants_slack
            move = self._shortest_move((row, column, value), rest / step, wanted, settings)
            slacks = rest / step + sum_by(row, value * move[column], len(rest))
            grid = float(power_of_two(ACCURACY if attempt else share / _GRID))
            for j in np.flatnonzero(move).tolist():
                spacing = exact(grid * step * units[j])
                steps = self._values[j] / spacing + exact(move[j] / grid)
                self._values[j] = (steps + fmpq(1, 2)).floor() * spacing
            tight = np.flatnonzero(equality | (slacks <= SOLVER_TOLERANCE)).tolist()
            self._solve_equations([self._rows[i] for i in tight], units.tolist(), settings)

    def _shortest_move(
        self, entries: tuple[Ints, Ints, Floats], rest: Floats, wanted: Floats, settings: Settings
    ) -> Floats:
        """Minimise ``sum(u) + _MOVE_COST * norm1(d)``, with ``A @ d + rest >= wanted - u >= 0`` and ``u >= 0``."""
        (row, column, value), equality, width = entries, np.array(self._equality, bool), len(self._values)
        near = equality | (rest < 1 / ACCURACY)
        place, kept, soft = np.cumsum(near) - 1, near[row], np.flatnonzero(wanted[near])
        i, j, a, height = place[row[kept]], column[kept], value[kept], int(near.sum())
        count, slacks = 2 * (width - 1) + len(soft), 2 * width - 1 + np.arange(len(soft))
        parts = [(np.arange(height), 0, (rest - wanted)[near]), (i, j, a), (i, width - 1 + j, -a)]
        rows = assembled([*parts, (soft, slacks, 1.0)], (height, 1 + count))
        costs = np.r_[0.0, np.full(2 * (width - 1), _MOVE_COST), np.ones(len(soft))]
        upper = np.r_[np.full(2 * (width - 1), np.inf), wanted[near][soft]]
        program = Program(costs, rows, equality[near], np.zeros(count), upper, np.zeros(count, bool))
        solver = highs.load(program, highs.SIMPLEX)
        status = highs.run(solver, settings)
        settings.raise_if_expired()
        if status == highs.Status.kInfeasible:
            ray, culprits = abs(highs.dual_ray(solver)), np.flatnonzero(rest < 0)
            if ray.any():
                culprits = np.flatnonzero(near)[ray > TOLERANCE * ray.max()]
            raise NoExactSolution(self._names[i] for i in culprits)
        require(status == highs.Status.kOptimal, "HiGHS failed on the correction of its rounding errors")
        up, down = np.reshape(solver.getSolution().col_value[: 2 * (width - 1)], (2, -1))
        return np.append(0.0, up - down)

    def _solve_equations(self, equations: Sequence[Form], units: list[float], settings: Settings) -> None:
        """Gaussian elimination, shortest row first. An equation that contradicts the others is left unmet.

        Among the large coefficients, the pivot is a power of two if there is one, which keeps the numbers short.
        """
        rows, rows_with = dict(enumerate(map(dict, equations))), defaultdict[int, set[int]](set)
        for i, form in rows.items():
            for j in form:
                rows_with[j].add(i)
        waiting, pivots = sorted((len(form), i) for i, form in rows.items()), []
        while waiting:
            length, i = heapq.heappop(waiting)
            if i not in rows or length != len(rows[i]):
                continue
            form = rows.pop(i)
            sizes = {j: abs(float(a)) * units[j] for j, a in form.items() if j}
            if not sizes:
                continue
            least = max(sizes.values()) / 64
            *_, pivot = min(
                (j in self.stay_doubles, abs(int(form[j].p)).bit_count() > 1, len(rows_with[j]), j)
                for j, size in sizes.items()
                if size >= least
            )
            slope = -form.pop(pivot)
            pivots.append((pivot, form := {j: a / slope for j, a in form.items()}))
            for other in [other for other in rows_with.pop(pivot) if other in rows and pivot in rows[other]]:
                target = rows[other]
                weight = target.pop(pivot)
                for j, a in form.items():
                    if entry := target.pop(j, 0) + weight * a:
                        target[j] = entry
                        rows_with[j].add(other)
                heapq.heappush(waiting, (len(target), other))
                charge(len(form) * (2e-6 + 1e-8 * weight.height_bits()))
            settings.raise_if_expired()
        for pivot, form in reversed(pivots):
            self._values[pivot] = self.at(form)
