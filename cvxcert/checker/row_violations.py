"""Put values into an LP's rows, and charge their residuals to the objective.

If the multiplier of row ``i`` is proved to lie in ``[low, high]``, the columns that prove it can bring the row from
``g`` to 0 at a cost of at most ``max(0, -g * high, -g * low)``. Where the end that is needed is infinite, the row
has to be loosened.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain

from cvxcert.checker.format.content import Value
from cvxcert.checker.limits import MAX_BITS, MAX_BYTES, MeteredDomain, OperationMeter
from cvxcert.checker.rational.affine import Affine, Unproved, require
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number
from cvxcert.checker.rules.ranges import PASSES, Ranges, multiplier_ranges

ResidualByRow = dict[int, Number]  # by row
Rows = dict[int, dict[int, Number]]  # affine functions of the scenario: by coordinate, then by row


@dataclass(frozen=True)
class Proved:
    """In every scenario, the LP with its rows loosened by these amounts has an optimum of at most ``bound``."""

    bound: Number
    loosening: ResidualByRow


@dataclass(frozen=True, eq=False)
class RowEvaluator:
    """Values are stored times ``value_scale``, and rows times ``scale``: most sums are then of ints."""

    lp: ExactLP
    ranges: Ranges
    terms: dict[int, list[tuple[int, int, Number]]]  # by column: row, coordinate and scaled coefficient
    design: Mapping[int, Value]
    value_scale: int
    scale: int
    meter: OperationMeter

    @staticmethod
    def of(
        lp: ExactLP, domain: MeteredDomain, design: Mapping[int, Value], values: Iterable[Value]
    ) -> "RowEvaluator":
        for j, value in design.items():
            require(value >= 0 or j not in lp.nonneg, f"the design's {lp.column_names[j]} is negative")
        value_scale = common_denominator(chain(values, design.values()))
        data_scale = power_of_two_in(a for row in lp.rows.values() for f in row.values() for a in f.values())
        terms = scaled_terms(lp, data_scale)
        ranges = multiplier_ranges(lp, domain, PASSES)
        return RowEvaluator(lp, ranges, terms, design, value_scale, value_scale * data_scale, domain.meter)

    def with_values(self, values: Iterable[Value]) -> "RowEvaluator":
        """An evaluator whose scale makes these values whole too."""
        scale = common_denominator(chain(values, [Fraction(1, self.value_scale)]))
        return replace(self, value_scale=scale, scale=self.scale // self.value_scale * scale)

    def whole(self, value: Value) -> int:
        """One of the values that this evaluator was opened with, times ``value_scale``."""
        return whole(value, self.value_scale)

    def rows_without_recourse(self) -> Rows:
        """The constants, and what the design adds to them."""
        return self._sum({j: {0: self.whole(y)} for j, y in {0: 1.0, **self.design}.items()})

    def rows_from(self, recourse: dict[int, Affine]) -> Rows:
        """What these values, each a function of the scenario, add to the rows."""
        for j in recourse:
            if not self.lp.is_recourse(j):
                raise Unproved(f"column {j} is given a value, but is no recourse variable")
        return self._sum(recourse)

    def _sum(self, values: dict[int, Affine]) -> Rows:
        self.meter.spend(sum(len(y) * len(self.terms[j]) for j, y in values.items()))
        rows: Rows = defaultdict(dict)
        for j, y in values.items():
            for m, value in y.items():
                for i, k, coefficient in self.terms[j]:
                    if k and m:
                        name = self.lp.column_names[j]
                        raise Unproved(f"{name} and its coefficient both depend on the scenario")
                    row = rows[k or m]
                    row[i] = row.get(i, 0) + coefficient * value
        return rows

    def penalty(self, i: int, least: Number, greatest: Number, loosening: ResidualByRow) -> Number:
        """The cost of bringing row ``i`` to 0 from anywhere in this range. An open side is loosened."""
        low, high = self.ranges[i]
        cost: Number = 0
        for residual, price in ((-least, high), (greatest, None if low is None else -low)):
            if residual > 0 and price is None:
                loosening[i] = max(loosening.get(i, 0), residual)
            elif residual > 0 and price:
                cost = max(cost, residual * price)
        return cost

    def unscaled(self, bound: Number, loosening: ResidualByRow) -> Proved:
        return Proved(Fraction(bound, self.scale), {i: Fraction(r, self.scale) for i, r in loosening.items()})


def common_denominator(values: Iterable[Value]) -> int:
    """The least one. It is refused if it, or all the numerators over it, would be too long."""
    denominators = Counter(value.as_integer_ratio()[1] for value in values)
    common = 1
    for denominator in denominators:
        common = math.lcm(common, denominator)
        require(common.bit_length() <= MAX_BITS, "the values have no short common denominator")
    beyond_doubles = common.bit_length() - math.ulp(0).as_integer_ratio()[1].bit_length()
    require(denominators.total() * beyond_doubles <= 8 * MAX_BYTES, "the values have too many digits in all")
    return common


def whole(value: Value, scale: int) -> int:
    """``value * scale``, for a multiple ``scale`` of its denominator."""
    numerator, denominator = value.as_integer_ratio()
    return numerator * (scale // denominator)


def power_of_two_in(numbers: Iterable[Number]) -> int:
    """The largest power of two in any denominator."""
    return max((d & -d for d in {number.denominator for number in numbers}), default=1)


def times_scale(number: Number, scale: int) -> Number:
    quotient, remainder = divmod(scale, number.denominator)
    return number * scale if remainder else number.numerator * quotient


def scaled_terms(lp: ExactLP, scale: int) -> dict[int, list[tuple[int, int, Number]]]:
    """By column: the row, the coordinate and ``scale`` times the coefficient of each term."""
    return {
        j: [(i, k, times_scale(a, scale)) for i, f in column.items() for k, a in f.items()]
        for j, column in lp.columns.items()
    }
