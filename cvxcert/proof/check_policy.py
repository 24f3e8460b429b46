"""The bound that the weighted products of an RLT prove.

The products with a column's dual row add up to a value for that column, affine in the scenario. Those
with a row's multiplier add up to a surplus for that row. Each factor is ``>= 0`` over the set, so each
surplus is, and each value that has to be. What is left of a row beside its surplus is charged for.
"""

from collections.abc import Callable
from functools import cache, partial

from cvxcert.proof.content import WeightedProduct
from cvxcert.proof.row_violations import Proved, ResidualByRow, RowEvaluator
from cvxcert.rational.affine import Affine, Number, Unproved, require, scaled
from cvxcert.rational.domain import Domain


def bound_by_products(evaluator: RowEvaluator, domain: Domain, products: list[WeightedProduct]) -> Proved:
    sums: dict[str, dict[int, Affine]] = {"column": {}, "row": {}}
    side_of = cache(partial(_side, domain))
    factor_of = cache(partial(_factor, domain, side_of))
    for product in products:
        _check_sign(evaluator, product)
        factor, weight = factor_of(product.factor, product.source), evaluator.whole(product.weight)
        evaluator.meter.spend(len(factor))
        f = sums[product.target].setdefault(product.number, {})
        for k, value in factor.items():
            f[k] = f.get(k, 0) + weight * value

    to_row_scale = evaluator.scale // evaluator.value_scale
    rows: dict[int, Affine] = {i: {} for i in evaluator.lp.rows}
    for i, surplus in sums["row"].items():
        rows[i] = scaled(surplus, -to_row_scale if i else to_row_scale)
    for k, slopes in (
        *evaluator.rows_without_recourse().items(),
        *evaluator.rows_from(sums["column"]).items(),
    ):
        for i, slope in slopes.items():
            rows[i][k] = rows[i].get(k, 0) + slope
    loosening: ResidualByRow = {}
    bound = domain.greatest_in_box(rows.pop(0))
    for i, left in rows.items():
        bound += evaluator.penalty(i, domain.least_in_box(left), domain.greatest_in_box(left), loosening)
    return evaluator.unscaled(bound, loosening)


def _check_sign(evaluator: RowEvaluator, product: WeightedProduct) -> None:
    lp, (target, number, weight, factor, _) = evaluator.lp, product
    if number not in (lp.columns if target == "column" else lp.rows):
        raise Unproved(f"a product names {target} {number}, which the LP lacks")
    if factor == "equality":  # it is 0 all over the set
        return
    if target == "row" and number in lp.equalities:
        raise Unproved(f"the equality {lp.row_names[number]} is given a surplus")
    if weight < 0 and (target == "row" or number in lp.nonneg):
        raise Unproved(f"a product with {target} {number} has a negative weight")


def _side(domain: Domain, r: int, sign: int) -> tuple[Affine, Number]:
    """One side of a row of the set, and its greatest value."""
    require(r < len(domain.rows), f"a product names row {r} of the set, which it lacks")
    require(sign > 0 or domain.equality[r], f"row {r} of the set is no equality")
    side = scaled(domain.rows[r], sign)
    return side, domain.greatest_in_box(side)


def _factor(
    domain: Domain, side_of: Callable[[int, int], tuple[Affine, Number]], kind: str, source: tuple[int, ...]
) -> Affine:
    if kind == "one":
        return {0: 1}
    if kind in ("lower", "upper"):
        (k,) = source
        require(0 < k < len(domain.lower), f"a product names coordinate {k}, which the set lacks")
        return {0: -domain.lower[k], k: 1} if kind == "lower" else {0: domain.upper[k], k: -1}
    r, *kept = source
    if kind == "equality":
        side_of(r, -1)
        return domain.rows[r]
    side, greatest = side_of(r, 1 if kind == "row" else -1)
    require(all(k and k in side for k in kept), f"a product keeps a term that row {r} of the set lacks")
    terms = {k: side[k] for k in kept}
    return {0: greatest - domain.greatest_in_box(terms), **terms}
