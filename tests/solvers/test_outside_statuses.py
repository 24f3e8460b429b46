"""A solver's "infeasible" or "unbounded" is a hint, until a ray or HiGHS confirms it."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from cvxcert.engine.settings import Settings, Solution, SolveOptions
from cvxcert.engine.work import work_done
from cvxcert.model.program import Program
from cvxcert.solvers import conic, solve, through_cvxpy
from tests.solvers.test_options import RELAXED
from tests.support.oracle import near
from tests.support.random_cases import for_seeds


def in_a_disc(objective, radius, centre=(0.0, 0.0)):
    """Free variables, of which the first two lie in a disc."""
    rows = np.zeros((3, len(objective) + 1))
    rows[:, 0], rows[1:, 1:3] = [radius, -centre[0], -centre[1]], np.eye(2)
    free = Program.free(np.append(0.0, objective), sp.csr_array(rows), np.zeros(3, bool))
    return replace(free, cones=np.array([[0, 3]]))


@pytest.mark.parametrize("claim", ["infeasible", "unbounded"])
def test_highs_confirms_the_status_of_an_lp(claim, monkeypatch):
    claims = []
    monkeypatch.setattr(through_cvxpy, "solve", lambda *_: claims.append(claim) or Solution(claim))
    found = solve(RELAXED, Settings("SCS"), SolveOptions(checked=True))
    assert claims and (found.status, found.objective) == ("optimal", solve(RELAXED, Settings()).objective)


@pytest.mark.parametrize("claim", ["infeasible", "unbounded"])
@pytest.mark.parametrize("integer", [False, True])
def test_a_conic_status_needs_its_ray(claim, integer, monkeypatch):
    monkeypatch.setattr(conic, "_by_clarabel", lambda *_: (claim, -np.ones(2), np.array([-1.0, 0.1, 0])))
    program = replace(in_a_disc([1, 1], 1), integer=np.full(2, integer))
    assert solve(program, Settings()).status == "stopped"


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_true_rays_pass(solver):
    disc, settings, began = in_a_disc([1, 1, 1], 0.3, (0.5, 0.5)), Settings(solver), work_done()
    assert solve(disc, settings).status == "unbounded"
    assert solve(replace(disc, lower=np.ones(3)), settings).status == "infeasible"
    assert solve(replace(disc, integer=np.arange(3) == 2), settings).status == "unbounded"
    assert solve(replace(disc, integer=np.ones(3, bool)), settings).status == "infeasible"
    assert work_done() > began


@for_seeds(15)
def test_integers_in_a_disc(seed):
    rng = np.random.default_rng(seed)
    objective, centre, radius = rng.normal(size=2), rng.uniform(-1, 1, 2), rng.uniform(0.3, 3)
    points = np.array(list(itertools.product(range(-4, 5), repeat=2)))
    best = (points @ objective)[np.linalg.norm(points - centre, axis=1) <= radius].min(initial=np.inf)
    found = solve(replace(in_a_disc(objective, radius, centre), integer=np.ones(2, bool)), Settings())
    assert (found.status, found.objective) == ("optimal" if best < np.inf else "infeasible", near(best))


def test_gurobis_environment_stays_out_of_the_workers():
    failed, ship, sent = cp.Parameter(12), cp.Variable(12), []
    problem = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= cp.multiply(np.arange(12), 1 - failed)])

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            sent.append(1)
            return super().submit(*arguments)

    with pytest.importorskip("gurobipy").Env(params={"OutputFlag": 0}) as env, Counting(1) as executor:
        options = {"solver": "GUROBI", "solver_options": {"env": env}, "executor": executor}
        result = cc.certify(problem, cc.Binary(failed, at_most=5), method="enumerate", **options)
    assert sent and result.bound == near(sum(range(7)))
