"""What the rules prove about a random set, against its points listed by brute force."""

import cvxpy as cp
import numpy as np

from cvxcert.checker.rational.affine import scaled, sum_affine
from cvxcert.checker.rational.domain import Domain, exact_image
from cvxcert.checker.rational.vertices import extreme_points
from cvxcert.uncertainty.sets.compile import region_of
from tests.support.oracle import at_most
from tests.support.random_cases import EVERY, Factor, for_seeds


def random_factor(rng):
    p, kind = cp.Parameter(int(rng.integers(1, 5))), EVERY[rng.integers(len(EVERY))]
    factor = Factor(p, *kind(rng, p), is_discrete=False)
    return factor, region_of(factor.uncertainty).joint


@for_seeds(80)
def test_a_proved_range_holds_at_every_point(seed):
    rng = np.random.default_rng(seed)
    factor, polytope = random_factor(rng)
    domain, image = Domain.of(polytope), exact_image(polytope)
    for weights in rng.choice([-2, -1, 0, 0, 1, 2], (20, len(image))).tolist():
        f, least = sum_affine(map(scaled, image, weights)), (factor.points @ weights[1:]).min() + weights[0]
        assert at_most(float(domain.least(f)), least)
        assert at_most(0, least) or not domain.is_nonneg(f)


@for_seeds(80)
def test_the_listed_extreme_points_span_the_set(seed):
    factor, polytope = random_factor(np.random.default_rng(seed))
    binary = (np.flatnonzero(polytope.binary) + 1).tolist()
    listed = np.array(list(extreme_points(Domain.of(polytope), binary, lambda _: None)), float)
    hull = Factor(factor.parameter, None, polytope.scenario(listed[:, 1:]), is_discrete=False)
    assert all(map(factor.contains, hull.points))
    assert all(map(hull.contains, factor.points))
