"""Changes of spelling: each gives the same LP in other variables, or without a row that says nothing."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from cvxcert.checker.rational.affine import Affine, Witness, constant, require, scaled, sum_affine
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide


def pivot(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, column, scale)``: solve a row that is free of the scenario for a free variable.

    For an inequality, the column then stands for the row's value over ``scale``, and is ``>= 0``.
    This shifts ``y >= 2`` to 0, and turns ``t >= f, t >= -f`` into the two directions of ``f``.
    """
    lp = lp.copy()
    for i, j, scale in witness:
        require(i != 0 and _is_free(lp, j) and scale > 0, "a pivot needs a free variable")
        row = {k: constant(f) for k, f in lp.rows[i].items()}
        slope, is_equality = row.pop(j), i in lp.equalities
        lp.remove_row(i)
        for other, f in list(lp.columns[j].items()):
            for k, value in row.items():
                lp.add(other, k, scaled(f, divide(-value, slope)))
            if scale != slope:
                lp.put(other, j, scaled(f, divide(scale, slope)))
        if is_equality:
            lp.remove_column(j)
        else:
            lp.nonneg.add(j)
            if row or slope < 0:
                lp.column_names[j] = f"slack({lp.row_names[i]})"
    return lp


def substitute(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(equality, column)``: put in a free variable's definition, which unlike a pivot's may hold the scenario."""
    lp = lp.copy()
    for i, j in witness:
        require(i in lp.equalities and _is_free(lp, j), "that defines no free variable")
        row, column = dict(lp.rows[i]), {k: constant(f) for k, f in lp.columns[j].items()}
        slope = column.pop(i)
        del row[j]
        lp.remove_row(i)
        lp.remove_column(j)
        for other, value in column.items():
            for k, f in row.items():
                lp.add(other, k, scaled(f, divide(-value, slope)))
    return lp


def slack(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, column)``: an equality with a costless variable ``>= 0`` of its own is an inequality."""
    lp = lp.copy()
    for i, j in witness:
        is_slack = lp.is_recourse(j) and j in lp.nonneg and list(lp.columns[j]) == [i]
        require(is_slack and i in lp.equalities, "a slack must stand in one equality alone")
        if constant(lp.entry(i, j)) > 0:
            negate_row(lp, i)
        lp.remove_column(j)
        lp.equalities.remove(i)
    return lp


def nonneg(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(column, rows...)``: the rows add up to ``k * y >= terms that are >= 0`` with ``k > 0``, so ``y >= 0``."""
    lp = lp.copy()
    for j, *rows in witness:
        is_implied = j != 0 and implies_nonneg(lp, domain, j, rows)
        require(is_implied, "the rows do not show that a variable is >= 0")
        lp.nonneg.add(j)
        if len(rows) == 1 and lp.is_inequality(rows[0]) and list(lp.rows[rows[0]]) == [j]:
            lp.remove_row(rows[0])  # it said no more than that
    return lp


def implies_nonneg(lp: ExactLP, domain: Domain, j: int, rows: list[int]) -> bool:
    others = _weighted_sum(lp, ((i, -1) for i in rows))
    slope = scaled(others.pop(j, {}), -1)
    return 0 not in rows and domain.terms_are_nonneg(lp, others) and domain.least(slope) > 0


def split(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(column,)``: a free variable is the difference of two that are ``>= 0``."""
    lp = lp.copy()
    for (j,) in witness:
        require(_is_free(lp, j), "only a free variable can be split")
        lp.new_column(f"neg({lp.column_names[j]})", {i: scaled(f, -1) for i, f in lp.columns[j].items()})
        lp.column_names[j] = f"pos({lp.column_names[j]})"
        lp.nonneg.add(j)
    return lp


def separate(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(a, b, rows...)``: give each of two opposite variables its own copy of the limits they share.

    Lowering both by the same amount costs nothing, loosens the listed rows, and leaves all others as
    they are. That holds before and after the change, so one of the two can be taken as 0. Then a listed
    row is the same as its copy for the other one, and the remaining copy holds as the rest is ``>= 0``.
    """
    lp = lp.copy()
    for a, b, *rows in witness:
        require(are_separable(lp, domain, a, b, rows), "two variables are not opposite")
        for i in rows:
            rest = {j: f for j, f in lp.rows[i].items() if j not in (a, b)}
            for j in (a, b):
                if constant(lp.entry(i, j)) < 0:
                    lp.new_row(lp.row_names[i] + "+-"[j == b], {j: lp.entry(i, j), **rest})
            lp.remove_row(i)
    return lp


def are_separable(lp: ExactLP, domain: Domain, a: int, b: int, rows: list[int]) -> bool:
    if a == b or not all(lp.is_recourse(j) and j in lp.nonneg for j in (a, b)):
        return False
    touched = {0, *rows, *lp.columns[a], *lp.columns[b]}
    both = {i: sum_affine([lp.entry(i, a), lp.entry(i, b)]) for i in touched}
    if any(f for i, f in both.items() if i != 0 and i not in rows) or not domain.is_nonneg(both[0]):
        return False
    return all(
        lp.is_inequality(i)
        and all(lp.entry(i, j).keys() <= {0} for j in (a, b))
        and both[i].get(0, 0) <= 0
        and domain.terms_are_nonneg(lp, {j: f for j, f in lp.rows[i].items() if j not in (a, b)})
        for i in rows
    )


def drop(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, equality, weight, equality, weight, ...)``: drop a row that the others imply.

    With those multiples of other equalities added, nothing is left of an equality, and only terms
    that are ``>= 0`` are left of an inequality.
    """
    lp = lp.copy()
    for i, *others in witness:
        pairs = list(zip(others[::2], others[1::2], strict=True))
        require(all(k != i and k in lp.equalities for k, _ in pairs), "only other equalities can be added")
        _require_implied(lp, domain, i, pairs)
        lp.remove_row(i)
    return lp


def _require_implied(lp: ExactLP, domain: Domain, i: int, added: list[tuple[int, Number]]) -> None:
    left = _weighted_sum(lp, [(i, 1), *added])
    is_implied = not left if i in lp.equalities else domain.terms_are_nonneg(lp, left)
    require(i != 0 and is_implied, "a dropped row is not implied")


def _weighted_sum(lp: ExactLP, pairs: Iterable[tuple[int, Number]]) -> dict[int, Affine]:
    parts = defaultdict(list)
    for i, weight in pairs:
        for j, f in lp.rows[i].items():
            parts[j].append(scaled(f, weight))
    return {j: f for j, terms in parts.items() if (f := sum_affine(terms))}


def implied(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, other, weight, other, weight, ...)``: empty a row that is at least that weighted sum of others.

    Where the weight is negative, or the row is an equality, the other row becomes an equality. That can only restrict
    the LP, and changes nothing if the two are opposite. What is left of the row must then be as for ``drop``.
    """
    lp = replace(lp.copy(), feasible=False)
    for i, *others in witness:
        pairs = list(zip(others[::2], others[1::2], strict=True))
        require(all(k not in (0, i) for k, _ in pairs), "a row must rest on other constraints")
        lp.equalities.update(k for k, weight in pairs if weight < 0 or i in lp.equalities)
        _require_implied(lp, domain, i, [(k, -weight) for k, weight in pairs])
        lp.equalities.discard(i)
        for j in list(lp.rows[i]):
            lp.put(i, j, {})
    return lp


def merge(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(column, other)``: give a free variable the value of another, which can only restrict the LP."""
    lp = replace(lp.copy(), feasible=False)
    for j, k in witness:
        require(j != k and _is_free(lp, j) and lp.is_recourse(k), "that is not free")
        for i, f in list(lp.columns[j].items()):
            lp.add(i, k, f)
            lp.put(i, j, {})
    return lp


def close(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(equality, weight, equality, weight, ...)``: write equalities as inequalities, with one more.

    Rows are all 0 just when each of them, times its weight, is ``>= 0`` and the sum of those is ``<= 0``.
    In a network the new row is the balance of the node that was left out.
    """
    lp = lp.copy()
    for item in witness:
        weights = dict(zip(item[::2], item[1::2], strict=True))
        is_weighted = 0 < 2 * len(weights) == len(item) and all(weights.values())
        require(is_weighted and weights.keys() <= lp.equalities, "only equalities can be closed")
        rest = _weighted_sum(lp, ((i, -weight) for i, weight in weights.items()))
        for i, weight in weights.items():
            lp.equalities.remove(i)
            if weight < 0:
                negate_row(lp, i)
        lp.new_row(f"rest({lp.row_names[item[0]]})", rest)
    return lp


def _is_free(lp: ExactLP, j: int) -> bool:
    return lp.is_recourse(j) and j not in lp.nonneg


def negate_row(lp: ExactLP, i: int) -> None:
    for j, f in list(lp.rows[i].items()):
        lp.put(i, j, scaled(f, -1))
    lp.row_names[i] = f"-{lp.row_names[i]}"
