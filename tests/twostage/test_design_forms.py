"""Each form of a design on its own, against the one program over all scenarios, and the traps of each."""

import re
from contextlib import redirect_stderr
from io import StringIO
from itertools import combinations, product
from math import inf, sqrt

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.engine.scheduler import leaving_out
from cvxcert.questions.design import cutting_planes
from cvxcert.questions.design.benders import BendersCuts
from cvxcert.questions.design.candidates import Candidates
from cvxcert.questions.design.cuts import feasibility
from cvxcert.questions.design.cuts.pool import CutPool
from cvxcert.questions.design.master import Master
from cvxcert.questions.design.state import DesignState
from cvxcert.search.context import MethodOptions, only
from tests.support.oracle import at_most, near, solved
from tests.support.random_cases import DISCRETE, EVERY, for_seeds, random_factors
from tests.twostage.test_design import links
from tests.twostage.test_design_methods import stages_of
from tests.twostage.test_protection import Protected

FORMS = {"generation", "extensive form", "branch and cut", "cutting planes", "rlt design"}


def designed_by(form, *question, also=(), **options):
    """The design with no other form, and what ``verbose`` showed."""
    with leaving_out(*FORMS - {form}, *also), redirect_stderr(shown := StringIO()):
        return cc.design(*question, verbose=True, work_limit=20, **options), shown.getvalue()


class TwoStages:
    """Three decisions and three recourse variables, in units that differ. Without a shortfall, designs may fail."""

    def __init__(self, seed, *, is_whole=False, has_recourse=True, kinds=EVERY):
        rng = np.random.default_rng(seed)
        self.factor = random_factors(rng, kinds)[0]
        self.rows = rng.integers(-2, 4, (self.factor.parameter.size + 1, 4, 7)) * 1.0
        self.rows[0, :, 0] += 2
        self.rows[1:] *= rng.random(self.rows[1:].shape) < 0.35
        self.rows[1:, :, 4:] *= self.factor.is_discrete and rng.random() < 0.3
        self.rows[:, :, 4:] *= has_recourse
        self.rows *= rng.choice([1, 1, 1, 1e-2, 1e3], (4, 1))
        self.price, self.cost = rng.integers(-2, 5, 3), rng.integers(0, 5, 3)
        self.penalty = has_recourse * rng.choice([0, 10, 1e3])
        self.x = cp.Variable(3, integer=is_whole, bounds=[0, rng.choice([1, 1, 3], 3)])
        self.has_recourse = has_recourse

    def stage(self, z):
        y, short = cp.Variable(3, bounds=[0, 6]), cp.Variable(4, nonneg=True)
        v = cp.hstack([np.ones(1), self.x, y if self.has_recourse else np.zeros(3)])
        left = self.rows[0] @ v + sum(z[k] * (rows @ v) for k, rows in enumerate(self.rows[1:]))
        cost = self.price @ self.x + (self.cost @ y if self.has_recourse else z[0] * self.x[0])
        return (cost + self.penalty * cp.sum(short), left + short >= 0) if self.penalty else (cost, left >= 0)

    @property
    def question(self):
        cost, rows = self.stage(self.factor.parameter)
        return cp.Problem(cp.Minimize(cost), [rows]), self.factor.uncertainty, [self.x]

    def optimum(self, points, *more):
        worst, stages = cp.Variable(), [self.stage(z) for z in points]
        rows = [row for cost, row in stages for row in (worst >= cost, row)]
        return solved(cp.Problem(cp.Minimize(worst), [*rows, *more]))

    def check(self, plan):
        optimum = self.optimum(self.factor.points)
        assert (plan.status, plan.cost) == ("infeasible" if optimum == inf else "optimal", near(optimum))
        assert at_most(plan.best_possible, optimum)
        if optimum < inf:
            assert at_most(self.optimum(self.factor.points, self.x == plan.values[self.x]), plan.cost)
        elif plan.scenarios:
            assert self.optimum([scenario[self.factor.parameter] for scenario in plan.scenarios]) == inf


@for_seeds(12)
def test_the_robust_counterpart_is_exact_without_a_recourse(seed):
    case = TwoStages(seed, is_whole=seed % 2 == 0, has_recourse=False)
    plan, shown = designed_by("generation", *case.question)
    case.check(plan)
    assert re.search(r"master, 0 scenario\(s\), \d+ cuts \(counterpart\)", shown)


@for_seeds(15)
def test_a_cover_against_failures_has_the_cost_of_the_best_whole_choice(seed):
    rng = np.random.default_rng(seed)
    reach = rng.integers(0, 4, (3, 5)) * rng.choice([1, 0.3], (3, 1))
    loss, need, cost = rng.choice([1, 1, 1, 0.5], 5), rng.integers(0, 4, 3), rng.integers(1, 9, 5)
    most, k = rng.integers(1, 3, 2).tolist()
    away, built = cp.Parameter(5), cp.Variable(5, integer=True, bounds=[0, most])
    rows = [reach @ cp.multiply(1 - cp.multiply(loss, away), built) >= need]
    plan, shown = designed_by(
        "generation", cp.Problem(cp.Minimize(cost @ built), rows), cc.Binary(away, at_most=k), [built]
    )
    choices = np.array(list(product(range(most + 1), repeat=5)))
    supplies = reach * choices[:, None]
    left = supplies.sum(axis=2) - np.sort(supplies * loss, axis=2)[:, :, -k:].sum(axis=2)
    best = (choices @ cost)[(left >= need - 1e-9).all(axis=1)].astype(float).min(initial=inf)
    assert (plan.cost, plan.best_possible) == (near(best), near(best)) and "(counterpart)" in shown


def test_the_relaxation_of_a_cover_counts_whole_failures():
    """Whichever two of ten fail, one must be left. With fractions, an eighth of each would do."""
    away, built = cp.Parameter(10), cp.Variable(10, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum(built)), [(1 - away) @ built >= 1])
    stages = stages_of(problem, cc.Binary(away, at_most=2), [built])
    cuts = CutPool(stages.restated, stages.mildest[0]).cuts
    assert Master(stages, [], cuts, is_relaxed=True).solved(stages.settings, 0.0).bound == near(3)


@for_seeds(8)
def test_the_extensive_form_solves_a_short_list(seed):
    case = TwoStages(seed, is_whole=seed % 2 == 0, kinds=DISCRETE)
    plan, shown = designed_by("extensive form", *case.question, also=["counterpart"])
    case.check(plan)
    assert "extensive form" in shown


@for_seeds(10)
def test_branch_and_cut_finds_the_best_whole_design(seed):
    case = TwoStages(seed, is_whole=True)
    plan, shown = designed_by("branch and cut", *case.question, also=["counterpart"])
    if case.optimum([stages_of(*case.question).mildest[0]]) < inf:  # which the tree needs to begin
        case.check(plan)
        assert "branch and cut" in shown


@pytest.mark.slow
@for_seeds(12)
def test_branch_and_cut_states_protection_beside_other_decisions(seed):
    case = Protected(seed, is_sized=False)
    if case.kind != "exactly" and (optimum := min(map(case.worst, case.designs()))) < inf:
        question = case.problem, case.uncertainty, [case.hardened]
        plan, shown = designed_by("branch and cut", *question, also=["counterpart"])
        assert (plan.status, case.sign * plan.cost) == (
            "optimal",
            near(optimum),
        ) and "branch and cut" in shown


def test_no_cut_rests_on_a_first_scenario_that_a_design_can_rule_out():
    """One of three must fail. Hardening the two that hurt leaves the one that helps."""
    hit, hard, y = cp.Parameter(3), cp.Variable(3, boolean=True), cp.Variable()
    for order in ([5, 4, -3], [-3, 4, 5], [4, -3, 5]):
        problem = cp.Problem(cp.Minimize(y), [y >= order @ hit, cp.sum(hard) <= 2])
        plan = cc.design(problem, cc.Binary(hit, [hit <= 1 - hard], exactly=1), [hard])
        assert (plan.status, plan.cost) == ("optimal", near(-3))


@for_seeds(6)
def test_cutting_planes_close_in_on_the_best_continuous_design(seed):
    case = TwoStages(seed)
    case.penalty = 10
    with pytest.MonkeyPatch.context() as patch, only("enumerate", "local search", "milp", "splitting"):
        patch.setattr(cutting_planes, "_LARGE", 0)
        plan, shown = designed_by("cutting planes", *case.question, also=["counterpart"])
    optimum = case.optimum(case.factor.points)
    assert "cutting planes" in shown and at_most(plan.best_possible, optimum) and at_most(optimum, plan.cost)
    assert (plan.status, plan.cost) == ("optimal", near(optimum))


@for_seeds(6)
def test_outage_factors_give_the_secure_dispatch(seed):
    """A ring of five buses with two chords, and a spur whose outage islands a bus."""
    rng = np.random.default_rng(seed)
    ends = np.array([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (1, 3), (4, 5)])
    incidence = np.eye(6)[ends[:, 0]] - np.eye(6)[ends[:, 1]]
    load, susceptance = rng.uniform(0, 10, 6), 10 ** rng.uniform(0, 3, 8)
    output, out, price = cp.Variable(6, bounds=[0, 30]), cp.Parameter(8), rng.uniform(1, 9, 6)
    rating, outages = rng.uniform(2, 9, 8), 1 + seed % 2

    def rows(z):
        flow = cp.multiply(cp.multiply(1 - z, susceptance), incidence @ cp.Variable(6))
        return [incidence.T @ flow == output - load, flow <= rating, -rating <= flow]

    question = cp.Problem(cp.Minimize(price @ output), rows(out)), cc.Binary(out, at_most=outages), [output]
    plan, shown = designed_by("generation", *question)
    every = [np.isin(range(8), some) for k in range(outages + 1) for some in combinations(range(8), k)]
    optimum = solved(cp.Problem(question[0].objective, [row for z in every for row in rows(1.0 * z)]))
    assert (plan.status, plan.cost) == ("optimal", near(optimum)) and "determined recourse" in shown


class Expansion:
    """Two sources, two depots and two customers. Links fail, or lose capacity, and more may be bought."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.capacity, self.need, price = rng.integers(0, 6, 8), rng.integers(1, 6, 2), rng.integers(1, 5, 8)
        self.extra, self.out = cp.Variable(8, integer=bool(seed % 3 == 0)), cp.Parameter(8)
        self.cost, self.limits = (
            cp.Minimize(price @ self.extra),
            [self.extra >= 0, self.extra <= rng.choice([4, 20])],
        )
        singles = [np.zeros(8), *np.eye(8)]
        pairs = [a + b for a, b in product(np.eye(8)[:4], np.eye(8)[4:])]
        one_each = [cp.sum(self.out[:4]) == 1, cp.sum(self.out[4:]) == 1]
        self.uncertainty, self.points = [
            (cc.Binary(self.out, at_most=1), singles),
            (cc.Binary(self.out, one_each), pairs),
            (
                cc.Budget(self.out, 0, 0.5, 2, direction="up"),
                [(a + b) / 2 for a, b in combinations(singles, 2)],
            ),
            (cc.Binary(self.out, [np.arange(2, 10) @ self.out <= 4.5]), singles[:4]),
        ][rng.integers(4)]

    def rows(self, out):
        flow = cp.Variable(8, nonneg=True)
        balances = [flow[:2] + flow[2:4] == flow[4::2] + flow[5::2], flow[4:6] + flow[6:] == self.need]
        return [flow <= cp.multiply(1 - out, self.capacity + self.extra), *balances]

    def optimum(self, points):
        return solved(cp.Problem(self.cost, [*self.limits, *(row for x in points for row in self.rows(x))]))


@pytest.mark.slow
@for_seeds(16)
def test_feasibility_cuts_give_the_one_program_over_all_scenarios(seed):
    case = Expansion(seed)
    question = cp.Problem(case.cost, case.limits + case.rows(case.out)), case.uncertainty, [case.extra]
    with pytest.MonkeyPatch.context() as patch, only("enumerate", "local search"):
        patch.setattr(feasibility, "_LARGE", 0)
        plan, shown = designed_by("generation", *question, also=["counterpart"])
    optimum = case.optimum(case.points)
    assert (plan.status, plan.cost) == ("infeasible" if optimum == inf else "optimal", near(optimum))
    assert "Farkas rays" in shown
    if optimum == inf:
        assert case.optimum([scenario[case.out] for scenario in plan.scenarios]) == inf


@pytest.mark.parametrize(
    ("rows", "in_rows", "short"),
    [
        (lambda hit: [cp.sum(hit) <= 1], True, 15),
        (lambda hit: [cp.sum(hit) == 2], False, 25),
        (lambda hit: [hit[1] <= hit[2], hit[0] == 0], False, 0),
    ],
)
def test_protection_goes_into_the_rows_only_where_fewer_failures_stay_in_the_set(rows, in_rows, short):
    hit, hard = cp.Parameter(3), cp.Variable(3, boolean=True)
    ship, lost = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    limits = [ship <= cp.multiply([10, 20, 30], 1 - hit), cp.sum(ship) + lost == 55, cp.sum(hard) <= 1]
    question = cp.Problem(cp.Minimize(lost), limits), cc.Binary(hit, [*rows(hit), hit <= 1 - hard]), [hard]
    assert (not stages_of(*question).restated.protection) == in_rows
    plan = cc.design(*question)
    assert (plan.status, plan.cost) == ("optimal", near(short))


def traps():
    t, y, s = cp.Variable(), cp.Variable(), cp.Variable(2)
    p, z, three = cp.Parameter(), cp.Parameter(2), cp.Parameter(3)
    least = cp.Minimize(t)
    yield cp.Problem(least, [t >= y, t >= 1 - y, y == p]), cc.Box(p, 0, 1), [t], 1
    yield cp.Problem(least, [t >= cp.sum(s), s >= z]), cc.Binary(z, at_most=1), [t], 1
    yield cp.Problem(least, [t >= cp.abs(z[0] + z[1]) + cp.abs(z[0] - z[1])]), cc.Box(z, -1, 1), [t], 2
    yield cp.Problem(least, [t >= cp.sum(three)]), cc.Binary(three, [2 * cp.sum(three) <= 3]), [t], 1
    yield cp.Problem(least, [t >= [2, 2, 3] @ three]), cc.Binary(three, [[2, 2, 3] @ three <= 6]), [t], 5


@pytest.mark.parametrize("trap", list(traps()))
def test_a_counterpart_is_taken_only_where_it_is_exact(trap):
    *question, optimum = trap
    plan, shown = designed_by("generation", *question)
    assert (plan.status, plan.cost, plan.best_possible) == ("optimal", near(optimum), near(optimum))
    assert "counterpart" in shown


@pytest.mark.parametrize("ask", [cc.design, cc.policy])
def test_rows_over_a_ball_are_closed_without_a_recourse(ask):
    """By symmetry the best has equal entries, and then each row reads ``x * (3 + sqrt(3) / 2) <= 1``."""
    x, a = cp.Variable(9, nonneg=True), cp.Parameter(9)
    rows = [(1 + a[k : k + 3]) @ x[k : k + 3] <= 1 for k in (0, 3, 6)]
    found = ask(cp.Problem(cp.Maximize(cp.sum(x)), rows), cc.Ellipsoid(a, 0, 0.5), first_stage=[x])
    assert (found.status, found.cost) == ("optimal", near(9 / (3 + sqrt(3) / 2)))


def test_a_form_past_the_size_limit_is_left_out():
    plan, shown = designed_by("generation", *links(6, 2), max_size=100)
    assert (plan.status, plan.cost) == ("optimal", near(18)) and "extensive form" not in shown
    assert designed_by("extensive form", *links(6, 2), max_size=100, also=["counterpart"])[1] == ""


def test_no_design_is_said_at_once_with_the_scenarios_that_clash():
    """Of 200 scenarios, one needs at least 7 and another at most 6."""
    limits, stock, sell = cp.Parameter(2), cp.Variable(), cp.Variable()
    rows = np.tile([1.0, 9.0], (200, 1)) + np.random.default_rng(0).random((200, 2))
    rows[50, 0], rows[150, 1] = 7, 6
    problem = cp.Problem(cp.Minimize(stock), [sell >= limits[0], sell <= stock, stock <= limits[1]])
    plan = cc.design(problem, cc.Scenarios(limits, rows), [stock], work_limit=50)
    assert plan.status == "infeasible" and plan.work < 5
    assert sorted(scenario[limits].tolist() for scenario in plan.scenarios) == sorted(
        rows[[50, 150]].tolist()
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_design_without_a_proof_comes_back_and_guarantees_nothing(sign):
    need, stock, buy = cp.Parameter(3), cp.Variable(nonneg=True), cp.Variable(3, nonneg=True)
    cost = stock + 2 * cp.pos(cp.sum(buy) - stock)
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), [buy >= need])
    with only("local search"), leaving_out("counterpart"):
        plan = cc.design(problem, cc.Budget(need, 1, [1, 2, 4], 1, direction="up"), [stock])
    assert (plan.status, plan.cost, plan.basis, plan.certificate) == ("unproved", sign * inf, None, None)
    assert (plan.values[stock], plan.worst_found) == (near(7), near(sign * 7)) and "nothing" in str(plan)


def test_whole_decisions_in_the_millions_are_not_taken_for_unbounded():
    used, order, kept = cp.Parameter(12), cp.Variable(integer=True), cp.Variable(12, bounds=[0, 3e6])
    problem = cp.Problem(cp.Maximize(order), [order >= 0, cp.multiply(used, kept) >= used * order])
    plan = cc.design(problem, cc.Binary(used, at_most=6), [order])
    assert (plan.status, plan.values[order]) == ("optimal", 3e6)


def test_a_whole_decision_of_many_digits_stays_whole():
    more, order = cp.Parameter(), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(order), [order >= 12_345_678_911 + more])
    assert cc.design(problem, cc.Box(more, 0, 1), [order]).values[order] == 12_345_678_912


def test_the_extensive_form_takes_a_short_list_that_has_no_counterpart():
    """The first two may fail together, and the third only alone."""
    out, held = cp.Parameter(3), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(held)), [(1 - out) @ held >= 1])
    plan, shown = designed_by("extensive form", problem, cc.Binary(out, [[2, 3, 4] @ out <= 5]), [held])
    assert (plan.status, plan.cost) == ("optimal", near(2)) and "extensive form" in shown


def test_a_cut_at_a_large_penalty_keeps_the_slopes_that_matter_without_it():
    """Opening avoids the penalty, and each spare saves 1 of 10. The best design costs 1."""
    hit, is_open, spares = cp.Parameter(), cp.Variable(boolean=True), cp.Variable(bounds=[0, 9], integer=True)
    short, left = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rows = [short >= hit - is_open, left >= 10 * hit - spares]
    problem = cp.Problem(cp.Minimize(1e12 * short + left), rows)
    stages = stages_of(problem, cc.Binary(hit), [is_open, spares])
    candidates = Candidates(DesignState(stages, MethodOptions()))
    cuts = BendersCuts(candidates, least=0.0)
    cuts.add(cuts.evaluated(np.zeros(2), candidates.pool.add(np.ones(1))))
    best = np.where(cuts.is_binary, 1.0, 9.0)
    assert cuts.rows[0] @ np.r_[1.0, best, 1.0] >= 0


def test_few_groups_that_share_many_entries_are_searched_as_a_list():
    rng = np.random.default_rng(0)
    crosses, out, held = rng.random((6, 150)) < 0.5, cp.Parameter(150), cp.Variable(150, bounds=[0, 1])
    cuts, price = cc.Groups(out, dict(zip("abcdef", crosses, strict=True)), at_most=1), rng.uniform(1, 2, 150)
    problem = cp.Problem(cp.Minimize(price @ held), [(1 - out) @ held >= 9])
    assert len(stages_of(problem, cuts, [held]).oracle._blocks[0]._points) == 7
    plan, _ = designed_by("generation", problem, cuts, [held])
    assert plan.cost == near(solved(cp.Problem(problem.objective, [1.0 * ~crosses @ held >= 9])))


def test_a_row_that_holds_with_room_adds_nothing_to_a_feasibility_cut():
    """Only the second row misses, by 3 - x[1]."""
    more, x, y = cp.Parameter(), cp.Variable(2), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum(x) + y), [x[0] >= more, x[1] >= 3 * more, y >= more])
    stages = stages_of(problem, cc.Binary(more), [x])
    assert stages.violation(np.array([5.0, 1.0]), np.ones(1)) == near(2)
    assert stages.phase_one.design_slopes().tolist() == [0, -1]


def test_cutting_planes_end_where_their_lp_stays_unbounded():
    more, x, y = cp.Parameter(), cp.Variable(nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(y - x), [y >= more, y >= 2 * x - 5 * more])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cutting_planes, "_LARGE", 0)
        plan, _ = designed_by(
            "cutting planes", problem, cc.Scenarios(more, [1, 2]), [x], also=["counterpart"]
        )
    assert plan.work < 1 and at_most(plan.best_possible, -1.5)
