"""A listing hands out each scenario once, as index arrays, and in small pieces."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.engine.settings import Settings
from cvxcert.uncertainty.listing import Listing
from cvxcert.uncertainty.sets.compile import region_of
from tests.support.oracle import near
from tests.support.random_cases import DISCRETE, for_seeds, random_case
from tests.support.scans import inner_and_region, scanned


def listed(region, size):
    listing = Listing(region, Settings())
    pieces = iter(lambda: listing.take(size), None)
    return np.vstack([np.zeros((0, region.joint.size)), *(listing.flips.points(p.flipped()) for p in pieces)])


@for_seeds(60)
def test_a_set_and_its_parts_are_listed_once(seed):
    case = random_case(seed, DISCRETE)
    region, size = region_of(case.uncertainty), 1 + seed % 7
    polytope, points = region.joint, listed(region, size)
    assert len(np.unique(points, axis=0)) == len(points)
    assert {*map(tuple, polytope.scenario(points))} == {*map(tuple, case.points)}
    if not polytope.free.any():
        return
    k, lower, upper = (
        np.flatnonzero(polytope.free)[seed % polytope.free.sum()],
        polytope.lower.copy(),
        polytope.upper.copy(),
    )
    lower[k] = upper[k] = seed % 11 < 5
    part = listed(region.within(lower, upper), size)
    assert sorted(map(tuple, part)) == sorted(map(tuple, points[points[:, k] == lower[k]]))


def test_a_piece_of_a_vast_set_is_small_to_send():
    listing = Listing(region_of(cc.Binary(cp.Parameter(300), exactly=100)), Settings())
    listing.take(10**15)
    piece = listing.take(5_000)
    points = listing.flips.points(piece.flipped())
    assert (points.sum(axis=1) == 100).all() and len({point.tobytes() for point in points}) == 5_000
    assert len(pickle.dumps(piece)) < 4_000


@pytest.mark.slow
def test_a_long_list_of_points_needs_no_dense_weights():
    need, y = cp.Parameter(5), cp.Variable(5)
    points = np.random.default_rng(0).random((10_000, 5)) ** 8
    inner, region = inner_and_region(cp.Problem(cp.Minimize(cp.max(y)), [y >= need]), cc.Hull(need, points))
    tracemalloc.start()
    batches = scanned(inner, region, -np.inf, only_worst=True, repair=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(batch.count for batch in batches) == 10_000
    assert max(batch.bound for batch in batches) == near(points.max())
    assert peak < 40e6  # the weights of all points would take 800 MB
