"""Two rules that bound how fast the optimum can move with the scenario, in an LP of any structure.

``lift`` gives a coordinate a row of its own, so that one multiplier is the slope of the optimum in that coordinate.
``absorb`` bounds a multiplier by the price of a change of recourse that makes up for one unit of its row.
"""

import math
from collections import defaultdict

from cvxcert.checker.limits import MAX_BITS
from cvxcert.checker.rational.affine import Affine, Witness, require, whole_combination
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, bits, divide
from cvxcert.checker.rules.ranges import add_bound, multiplier_ranges


def lift(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(k, rows...)``: a new free variable ``w`` takes the place of ``a * z[k]`` in the constants of these rows.

    Here ``a`` is the slope in the first of them, so that the new column does not depend on the coordinate's unit.
    The new row ``a * z[k] - w == 0`` makes that the same LP.
    """
    lp, constants = lp.copy(), dict[int, Affine]()
    for k, *rows in witness:
        require(k > 0 and rows and 0 not in rows, "only a coordinate in constraints can be lifted")
        w = lp.new_column(f"copy(z{k})", {})
        lp.nonneg.remove(w)
        constants |= {i: dict(lp.entry(i, 0)) for i in set(rows) - constants.keys()}
        first = constants[rows[0]][k]
        for i in rows:
            lp.put(i, w, {0: divide(constants[i].pop(k), first)})
        lp.equalities.add(lp.new_row(f"slope(z{k})", {0: {k: first}, w: {0: -1}}))
    for i, rest in constants.items():
        lp.put(i, 0, rest)
    return lp


def absorb(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, sign, price, column, amount, column, amount, ...)``: add the dual row ``sign * m[row] <= price``.

    The amounts are a direction ``d`` of the recourse. In every scenario it costs at most ``price``, raises the
    row by at least ``sign``, and lowers no other inequality; for equalities both hold exactly. The dual row is a
    new column that does the same at that price. A solution that uses ``t`` of it can move by ``t * d`` instead, so
    no optimum changes.
    """
    known, result = multiplier_ranges(lp, domain), lp.copy()
    require(len({(item[0], item[1]) for item in witness}) == len(witness), "a side is listed twice")
    for i, sign, price, *pairs in witness:
        require(i != 0 and i in lp.rows and sign in (1, -1), "a direction needs a constraint and a sign")
        direction = dict(zip(pairs[::2], pairs[1::2], strict=True))
        cost = price_of(lp, domain, i, sign, direction)
        require(cost <= price, f"the price of {lp.row_names[i]} is too low")
        add_bound(result, known, i, sign, price, "absorb")
    return result


def price_of(lp: ExactLP, domain: Domain, i: int, sign: int, direction: dict[int, Number]) -> Number:
    """The most that a direction costs. Raises ``Unproved`` unless it makes up for ``sign`` in row ``i``."""
    common = 1
    for j, amount in direction.items():
        require(lp.is_recourse(j) and (amount >= 0 or j not in lp.nonneg), "a direction breaks a sign")
        common = math.lcm(common, amount.denominator)
        require(common.bit_length() <= MAX_BITS, f"a direction has over {MAX_BITS:,} binary digits")
        lp.spend(sum(map(len, lp.columns[j].values())) * (1 + (bits(amount) + common.bit_length()) // 512))
    whole = {j: amount.numerator * (common // amount.denominator) for j, amount in direction.items()}
    changes: dict[int, list[tuple[Affine, int]]] = defaultdict(list, {i: [({0: -sign}, common)]})
    for j, amount in whole.items():
        for k, f in lp.columns[j].items():
            changes[k].append((f, amount))
    cost = whole_combination(changes.pop(0, ()))
    for k, terms in changes.items():
        left = whole_combination(terms)
        holds = not left or (k not in lp.equalities and domain.is_nonneg(left))
        require(holds, "a direction breaks a row")
    return divide(domain.greatest(cost), common)
