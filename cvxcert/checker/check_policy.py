"""The bound that the weighted products of an RLT prove.

The products with a column's dual row add up to a value for that column, affine in the scenario. Those
with a row's multiplier add up to a surplus for that row. Each factor is ``>= 0`` over the set, so each
surplus is, and each value that has to be. What is left of a row beside its surplus is charged for.

An axis of a ball has no sign. But by Cauchy and Schwarz, a weighted sum of the axes is at most the radius
times the norm of the weights, so it is ``>= 0`` with that much of the radius added.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

from cvxcert.checker.format.content import PolicyProof, WeightedProduct
from cvxcert.checker.rational.affine import Affine, Unproved, affine_rows, require, scaled
from cvxcert.checker.rational.domain import Domain, exact_image
from cvxcert.checker.rational.numbers import Number, to_rational
from cvxcert.checker.row_violations import Proved, ResidualByRow, RowEvaluator
from cvxcert.checker.rules.ranges import sign_ranges
from cvxcert.model.region import Ball, Polytope


def bound_by_policy(
    evaluator: RowEvaluator, domain: Domain, proof: PolicyProof, polytope: Polytope
) -> Proved:
    """No residual is charged for, since that would take a recourse other than the policy, which may see more."""
    lp, image = evaluator.lp, exact_image(polytope)
    require(not proof.steps, "a policy is for the LP as it is stated, and takes no steps")
    require(not any(map(lp.is_recourse, lp.nonneg)), "a policy needs the signs of its columns as rows")
    require(all(product.target == "row" for product in proof.products), "a product adds to a policy's column")
    values: dict[int, Affine] = {j: {0: evaluator.whole(y)} for j, y in proof.intercept.items()}
    for (j, entry), slope in proof.slopes.items():
        require(0 < entry < len(image), f"a slope is on entry {entry}, which the Parameters lack")
        evaluator.meter.spend(len(image[entry]))
        f, weight = values.setdefault(j, {}), evaluator.whole(slope)
        for k, value in image[entry].items():
            f[k] = f.get(k, 0) + weight * value
    uncharged = replace(evaluator, ranges=sign_ranges(lp))
    return bound_by_products(uncharged, domain, proof.products, polytope.balls, values)


def bound_by_products(
    evaluator: RowEvaluator,
    domain: Domain,
    products: list[WeightedProduct],
    balls: Sequence[Ball] = (),
    values: dict[int, Affine] | None = None,
) -> Proved:
    sums: dict[str, dict[int, Affine]] = {"column": values or {}, "row": {}}
    for target, number, weight, factor in _terms(evaluator, domain, products, balls):
        evaluator.meter.spend(len(factor))
        f = sums[target].setdefault(number, {})
        for k, value in factor.items():
            f[k] = f.get(k, 0) + weight * value

    to_row_scale = evaluator.scale // evaluator.value_scale
    rows: dict[int, Affine] = {i: {} for i in evaluator.lp.rows}
    for i, surplus in sums["row"].items():
        rows[i] = scaled(surplus, -to_row_scale if i else to_row_scale)
    known, chosen = evaluator.rows_without_recourse(), evaluator.rows_from(sums["column"])
    for k, slopes in (*known.items(), *chosen.items()):
        for i, slope in slopes.items():
            rows[i][k] = rows[i].get(k, 0) + slope
    loosening: ResidualByRow = {}
    bound = domain.greatest_in_box(rows.pop(0))
    for i, left in rows.items():
        bound += evaluator.penalty(i, domain.least_in_box(left), domain.greatest_in_box(left), loosening)
    return evaluator.unscaled(bound, loosening)


def _terms(
    evaluator: RowEvaluator, domain: Domain, products: list[WeightedProduct], balls: Sequence[Ball]
) -> Iterator[tuple[str, int, int, Affine]]:
    """Each product's target and number, its weight as a whole number, and its factor."""
    factor_of = factors_in(domain)
    # The weights of each ball in each target, by axis. None stands for the radius.
    cones: dict[tuple[str, int, int], Counter[int | None]] = defaultdict(Counter)
    for product in products:
        _check_sign(evaluator, product)
        target, number, weight, kind, source = product
        if kind in ("radius", "axis"):
            require(source[0] < len(balls), f"a product names ball {source[0]}, which the set lacks")
            cones[target, number, source[0]][source[1] if kind == "axis" else None] += evaluator.whole(weight)
        else:
            yield target, number, evaluator.whole(weight), factor_of(kind, source)

    axes_of = cache(lambda b: affine_rows(balls[b].axes))
    for (target, number, b), weights in cones.items():
        head, squares = weights.pop(None, 0), sum(weight**2 for weight in weights.values())
        norm = squares and math.isqrt(squares - 1) + 1  # rounded up
        yield target, number, max(head, norm), {0: to_rational(balls[b].radius)}
        for axis, each in weights.items():
            if axis is None or axis >= len(axes_of(b)):
                raise Unproved(f"a product names axis {axis}, which ball {b} lacks")
            yield target, number, each, axes_of(b)[axis]


def _check_sign(evaluator: RowEvaluator, product: WeightedProduct) -> None:
    lp, (target, number, weight, factor, _) = evaluator.lp, product
    if number not in (lp.columns if target == "column" else lp.rows):
        raise Unproved(f"a product names {target} {number}, which the LP lacks")
    if factor == "equality":  # it is 0 all over the set
        return
    if target == "row" and number in lp.equalities:
        raise Unproved(f"the equality {lp.row_names[number]} is given a surplus")
    if weight < 0 and factor != "axis" and (target == "row" or number in lp.nonneg):
        raise Unproved(f"a product with {target} {number} has a negative weight")


def factors_in(domain: Domain) -> Callable[[str, tuple[int, ...]], Affine]:
    """The function that a product's ``factor`` and ``source`` name, unless that is part of a ball."""
    return cache(partial(_factor, domain, cache(partial(_side, domain))))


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
