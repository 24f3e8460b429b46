"""The simplex method in rational arithmetic, for small LPs. Nothing here comes from cvxcert.

A row is a dict ``{(j, k): coefficient}`` and stands for the sum of ``coefficient * y[j] * x[k]``, where ``y``
holds the variables, ``x`` the scenario, and ``y[0] = x[0] = 1``.
"""

from fractions import Fraction
from math import inf


def rational(number):
    """The number that the user meant: 0.1 is a tenth."""
    return Fraction(f"{number:.15g}") if isinstance(number, float) and number % 1 else Fraction(number)


class ExactLP:
    """Minimise ``cost`` subject to ``unequal >= 0``, ``equal == 0``, and ``y[j] >= 0`` unless ``j`` is ``free``."""

    def __init__(self, cost, unequal, equal=(), free=()):
        self.cost, self.unequal, self.equal, self.free = cost, list(unequal), list(equal), set(free)
        terms = [term for row in self.unequal + self.equal for term in row]
        self.in_matrix = sorted({k for j, k in terms if j})
        self.in_lp = sorted({k for _, k in terms} | {k for j, k in cost if j})
        self.first_slack = 2 * max([j for j, _ in [*terms, *cost]], default=0) + 2
        self.matrix_key, self.known = None, {}

    def value(self, scenario=()):
        """The optimum as a Fraction, ``inf`` if there is no solution, and ``-inf`` if there is no least."""
        x = [1, *(rational(entry) if entry else 0 for entry in scenario)]
        key = tuple(x[k] for k in self.in_lp)
        if key not in self.known:
            self.known[key] = self._solve(x)
        return self.known[key] + sum(c * x[k] for (j, k), c in self.cost.items() if not j and x[k])

    def _linear(self, row, x):
        """Key ``2j`` is ``y[j]``, ``2j + 1`` its negative part, and ``-1 - k`` is ``x[k]``, which stays a symbol."""
        linear = {}
        for (j, k), c in row.items():
            _add(
                linear,
                {2 * j: 1, 2 * j + 1: -1 * (j in self.free)} if j else {-1 - k: 1},
                c * x[k] if j else c,
            )
        return linear

    def _start(self, x):
        """Make the slacks basic, and eliminate a variable with each equality."""
        self.basic = {self.first_slack + i: self._linear(row, x) for i, row in enumerate(self.unequal)}
        self.conditions = []  # equalities that have no variable left
        for row in self.equal:
            row = self._reduced(self._linear(row, x))
            entering = max((v for v in row if v >= 0), default=None)
            if entering is None:
                self.conditions.append(row)
                continue
            slope = Fraction(row.pop(entering))
            self._enter(entering, {v: -c / slope for v, c in row.items()}, [])

    def _reduced(self, linear):
        """The same function, of the nonbasic variables."""
        reduced = {}
        for v, c in linear.items():
            _add(reduced, self.basic.get(v, {v: 1}), c)
        return reduced

    def _enter(self, entering, definition, costs):
        for row in [*self.basic.values(), *costs]:
            if entering in row:
                _add(row, definition, row.pop(entering))
        self.basic[entering] = definition

    def _pivot(self, leaving, entering, costs):
        row = self.basic.pop(leaving)
        slope = Fraction(row.pop(entering))
        self._enter(entering, {leaving: 1 / slope} | {v: -c / slope for v, c in row.items()}, costs)

    def _solve(self, x):
        """The dual simplex to a feasible basis, then the primal, both by Bland's rule and from the last basis."""

        def level(row):
            return sum(c * x[-1 - v] for v, c in row.items() if v < 0 and x[-1 - v])

        if (key := [x[k] for k in self.in_matrix]) != self.matrix_key:
            self.matrix_key = key
            self._start(x)
        if any(level(row) for row in self.conditions):
            return inf
        cost = self._reduced(self._linear({term: c for term, c in self.cost.items() if term[0]}, x))
        shifted = {v: c for v, c in cost.items() if v >= 0 and c > 0}  # dual feasible by construction
        while (
            leaving := next((v for v in sorted(self.basic) if level(self.basic[v]) < 0), None)
        ) is not None:
            row = self.basic[leaving]
            ratios = [(Fraction(shifted.get(v, 0)) / c, v) for v, c in row.items() if v >= 0 and c > 0]
            if not ratios:
                return inf
            self._pivot(leaving, min(ratios)[1], [cost, shifted])
        while (entering := min((v for v, c in cost.items() if v >= 0 and c < 0), default=None)) is not None:
            blocking = [(v, row) for v, row in self.basic.items() if row.get(entering, 0) < 0]
            if not blocking:
                return -inf
            ratios = [(Fraction(level(row)) / -row[entering], v) for v, row in blocking]
            self._pivot(min(ratios)[1], entering, [cost])
        return Fraction(level(cost))


def _add(row, other, factor):
    for v, c in other.items():
        if total := row.get(v, 0) + c * factor:
            row[v] = total
        else:
            row.pop(v, None)
