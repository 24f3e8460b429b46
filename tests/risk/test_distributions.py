"""Distributions: their samples, their shapes, and what they refuse."""

import math

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc

p, q = cp.Parameter(3, name="p"), cp.Parameter(name="q")
y = cp.Variable(3)
PROBLEM = cp.Problem(cp.Minimize(cp.sum(y)), [y >= p])
ODDS = cc.Independent(p, 0.1)


def test_samples_have_the_stated_frequencies_and_follow_their_seed():
    grid, table = cp.Parameter((2, 3)), np.array([[0, 0.1, 0.2], [0.5, 0.9, 1]])
    points = np.arange(12.0).reshape((2, 2, 3))
    other = cp.Parameter((2, 3))
    odds = math.prod(
        [
            cc.Independent(grid, table),
            cc.Independent(p, [0.2, 0, 0.8], [[0, 3, 5], [1, 9, 2], [4, 4, 4]]),
            cc.Weighted(other, points, [0.75, 0.25]),
        ]
    )
    drawn = odds.sample(4000)
    assert np.mean([s[grid] for s in drawn], axis=0) == pytest.approx(table, abs=0.03)
    assert np.mean([s[p] for s in drawn], axis=0) == pytest.approx([4, 1.8, 4], abs=0.1)
    assert {s[p][1] for s in drawn} == {1, 2}
    assert np.mean([s[other] for s in drawn], axis=0) == pytest.approx(points[0] + 1.5, abs=0.2)
    assert odds.sample(20, seed=1) == odds.sample(20, seed=1) != odds.sample(20, seed=2)
    assert odds.sample(0) == []


def test_samples_can_be_evaluated():
    drawn = cc.Independent(p, 0.5).sample(8)
    assert cc.evaluate(PROBLEM, drawn).tolist() == [s[p].sum() for s in drawn]


def test_each_entry_of_a_matrix_keeps_its_own_probability():
    grid, z = cp.Parameter((2, 3)), cp.Variable()
    problem = cp.Problem(cp.Minimize(z), [z >= grid[0, 2]])
    table = np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
    for odds in (
        cc.Independent(grid, table),
        cc.Independent(grid, np.stack([table, 1 - table], axis=-1), [1, 0]),
        cc.Weighted(grid, [table > 0.25, table > 0.35], [0.3, 0.7]),
    ):
        assert cc.probability(problem, odds, 0.5, tolerance=1e-9).upper == pytest.approx(0.3)


def test_later_changes_to_an_array_change_nothing():
    chances = np.full(3, 0.1)
    odds = cc.Independent(p, chances)
    chances[:] = 1
    assert cc.probability(PROBLEM, odds, 2).upper == pytest.approx(1e-3)


REFUSED = {
    "over p needs probabilities from 0 to 1, and has 1.5": lambda: cc.Independent(p, [0, 1.5, 0]),
    "over q needs probabilities from 0 to 1, and has -0.5": lambda: cc.Weighted(
        q, [1, 2, 3], [-0.5, 0.75, 0.75]
    ),
    "NaN or an infinity in probabilities": lambda: cc.Independent(p, np.nan),
    "NaN or an infinity in values": lambda: cc.Independent(p, [0.5, 0.5], [0, np.inf]),
    "real numbers, all of one shape, as probabilities": lambda: cc.Independent(p, "often"),
    r"those of p\[1\] sum to 0.9": lambda: cc.Independent(p, [[0.5, 0.5], [0.5, 0.4], [1, 0]], [0, 1]),
    "they sum to 1.1": lambda: cc.Weighted(q, [1, 2], [0.5, 0.6]),
    r"fit the shape \(3,\), and got probabilities of the shape \(2,\)": lambda: cc.Independent(p, [0.1, 0.9]),
    r"\(3, states\).*values of the shape \(3,\)": lambda: cc.Independent(p, [0.5, 0.5], [0, 1, 2]),
    r"probabilities of the shape \(\) and values": lambda: cc.Independent(p, 0.5, [0, 1]),
    r"points of the shape \(3,\)": lambda: cc.Weighted(p, [1, 2, 3], [0.2, 0.3, 0.5]),
    "one for each point": lambda: cc.Weighted(q, [1, 2, 3], [0.5, 0.5]),
    "no points": lambda: cc.Weighted(q, [], []),
    "whole cvxpy.Parameter": lambda: cc.Independent(p[:2], 0.1),
    "declared sign": lambda: cc.Independent(cp.Parameter(nonneg=True), [0.5, 0.5], [-1, 1]),
    "declared integer or boolean": lambda: cc.Weighted(cp.Parameter(boolean=True), [0.5], [1]),
    "cannot keep it symmetric": lambda: cc.Independent(cp.Parameter((2, 2), symmetric=True), 0.1),
    "p is named twice": lambda: ODDS * ODDS,
    "not by Box": lambda: ODDS * cc.Box(q, 0, 1),
    "not by Independent": lambda: cc.Box(q, 0, 1) * ODDS,
    "odds must be a distribution.*not Binary": lambda: cc.probability(PROBLEM, cc.Binary(p), 1),
    "must be a set.*not Independent": lambda: cc.certify(PROBLEM, ODDS),
    "must be a set.*not Product": lambda: cc.violations(PROBLEM, ODDS * cc.Independent(q, 0.5), 1),
    "q is named as uncertain": lambda: cc.probability(PROBLEM, ODDS * cc.Independent(q, 0.5), 1),
    "threshold must be": lambda: cc.probability(PROBLEM, ODDS, np.nan),
    "tolerance must be": lambda: cc.probability(PROBLEM, ODDS, 1, tolerance=-1),
    "executor must be": lambda: cc.probability(PROBLEM, ODDS, 1, executor=2),
    "count must be": lambda: ODDS.sample(2.5),
    "seed must be": lambda: ODDS.sample(2, seed="x"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises((cc.SetError, cc.UsageError), match=message):
        REFUSED[message]()
