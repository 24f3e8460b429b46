"""Presolve stops when time is up, and its work grows in proportion to the LP. Work is counted, not timed."""

from dataclasses import replace
from fractions import Fraction
from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.checker.rational import clock
from cvxcert.checker.rational.numbers import bits, round_up
from cvxcert.duality.presolve.dual_cuts import (
    add_dual_cuts,
    add_dual_upper_bounds,
    prepared,
    relax_equalities,
)
from cvxcert.duality.presolve.standard_form import to_standard_form
from tests.support.derivations import assert_same_optimum, derivation_of
from tests.support.random_cases import for_seeds, random_case


def long_budget(n, budget=2.5):
    rng = np.random.default_rng(0)
    demand, own, bought = cp.Parameter(n), cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
    rows = [own + bought == demand, own <= 12, cp.sum(own) <= 10.0 * n]
    problem = cp.Problem(cp.Minimize(rng.uniform(1, 2, n) @ own + 10 * cp.sum(bought)), rows)
    return problem, cc.Budget(demand, 3, rng.uniform(1, 5, n), budget)


def half_a_budget(n):
    return long_budget(n, 0.5)


def free_variables_in_one_row(n):
    need, y = cp.Parameter(), cp.Variable(n)
    rows = [cp.sum(y) >= need, cp.sum(cp.abs(y)) <= n, y <= 2, y >= -2]
    return cp.Problem(cp.Minimize(np.arange(n) @ y), rows), cc.Box(need, 0, 1)


def chain(n):
    """Each balance needs the one before it, and the first has an inflow that pays."""
    need, y = cp.Parameter(), cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(-y[-1]), [y[0] == need, y[1:] == y[:-1]]), cc.Box(need, 0, 1)


def survival(n):
    """A bill of materials in which the weeks survived raise every price, and each price the weeks."""
    rng, products = np.random.default_rng(0), n // 13
    parts = np.zeros((n, n))
    for j in range(5 * products):
        tier = np.arange(products, 5 * products) if j < products else np.arange(5 * products, n)
        parts[rng.choice(tier, 4, replace=False), j] = rng.integers(1, 4, 4)
    demand = np.r_[rng.uniform(50, 150, products), np.zeros(n - products)]
    need = np.linalg.solve(np.eye(n) - parts, demand) + 1
    down, make, weeks = cp.Parameter(n), cp.Variable(n, nonneg=True), cp.Variable(nonneg=True)
    rows = [
        make - parts @ make + need * rng.uniform(0.2, 2, n) >= weeks * demand,
        make <= weeks * cp.multiply(1.2 * need, 1 - down),
        weeks <= 52,
    ]
    return cp.Problem(cp.Maximize(weeks), rows), cc.Binary(down, at_most=3)


def presolved(model, expired):
    instance = read_instance(*model)
    d = add_dual_cuts(prepared(instance.lp, instance.region.joint, expired))
    return add_dual_upper_bounds(d, capacities=True)


def work_of(model, monkeypatch):
    counter = clock._Clock(lambda: False, 10**15)
    monkeypatch.setattr(clock, "_Clock", lambda *_: counter)
    assert presolved(model, lambda: False).dual is not None
    monkeypatch.undo()
    return 10**15 - counter.until_next_look


@pytest.mark.parametrize("model", [long_budget, half_a_budget, free_variables_in_one_row, chain, survival])
def test_ten_times_the_size_is_at_most_fifteen_times_the_work(model, monkeypatch):
    small, large = (work_of(model(n), monkeypatch) for n in (52, 520))
    assert 5 * small < large < 15 * small


def test_ceilings_on_a_cycle_that_gains_stay_short():
    ceilings = [s.witness for s in presolved(survival(130), lambda: False).steps if s.rule == "ceiling"]
    assert max(bits(value) for witness in ceilings for _, value in witness) < 300


def test_a_small_lp_gets_its_rules_when_time_is_up():
    late, timely = (presolved(long_budget(5), expired) for expired in (lambda: True, lambda: False))
    assert [step.rule for step in late.steps] == [step.rule for step in timely.steps] != []


def test_a_large_lp_does_not():
    late = presolved(long_budget(3000), lambda: True)
    assert not {"box", "ceiling"} & {step.rule for step in late.steps}
    assert (late.dual.lower <= late.dual.upper).all()


@for_seeds(40)
def test_an_interruption_at_any_moment_keeps_the_optimum(seed):
    case, looks = random_case(seed), count()
    start = derivation_of(case.lp, case.uncertainty)
    with pytest.MonkeyPatch.context() as patch:
        make = clock._Clock
        patch.setattr(clock, "_Clock", lambda expired, _: make(expired, 0))
        patch.setattr(clock, "_BETWEEN_LOOKS", 0)
        late = replace(start, expired=lambda: next(looks) > seed % 400)
        d = add_dual_cuts(relax_equalities(to_standard_form(late)))
    assert next(looks) > 0
    assert_same_optimum(start, [d])


@pytest.mark.parametrize("value", [Fraction(1, 3), Fraction(10**40, 7), Fraction(-1, 10**30), 5])
def test_rounding_up_is_upwards_and_close(value):
    assert 0 <= round_up(value, 48) - value <= abs(value) / 2**46
