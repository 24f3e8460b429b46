"""Solvers beside the rest of the process: forks and Ctrl-C."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from cvxcert.engine.settings import Settings, SolveOptions, stop_on_interrupt
from cvxcert.engine.work import work_done
from cvxcert.model.program import Program
from cvxcert.solvers import highs, solve
from tests.solvers.test_options import BEST, KNAPSACK, market_split, settings_for
from tests.support.oracle import near

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and sigaction")


def bound_on_three_threads():
    return solve(KNAPSACK, Settings(options={"threads": 3})).bound


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_solves_after_its_parent_has():
    assert bound_on_three_threads() == near(BEST)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(bound_on_three_threads).get(60) == near(BEST)
    assert bound_on_three_threads() == near(BEST)


def handler_in_c():
    action = (ctypes.c_void_p * 32)()
    ctypes.CDLL(None).sigaction(signal.SIGINT, None, action)
    return action[0]


def ctrl_c_once_the_solver_listens(done):
    """Wait until a solver has put its own handler in the place of Python's."""
    pythons = handler_in_c()

    def send():
        while not done.wait(0.01):
            if handler_in_c() != pythons:
                time.sleep(0.05)
                return os.kill(os.getpid(), signal.SIGINT)
        return None

    threading.Thread(target=send, daemon=True).start()


@pytest.fixture
def done():
    previous, event = signal.signal(signal.SIGINT, signal.default_int_handler), threading.Event()
    yield event
    event.set()
    signal.signal(signal.SIGINT, previous)


ENDLESS = {
    "SCS": {"eps_abs": 0.0, "eps_rel": 0.0, "max_iters": 10**9},
    "OSQP": {
        "eps_abs": 1e-300,
        "eps_rel": 0.0,
        "max_iter": 10**9,
        "eps_prim_inf": 1e-300,
        "eps_dual_inf": 1e-300,
    },
}


@pytest.mark.parametrize("solver", ENDLESS)
def test_ctrl_c_that_a_solver_catches_gives_the_interval_so_far(solver, done):
    settings_for(solver)
    p, y, matrix = cp.Parameter(6), cp.Variable(6), np.random.default_rng(0).normal(size=(6, 6))
    problem = cp.Problem(cp.Minimize(cp.sum(y)), [y >= matrix @ p, y >= -matrix @ p])
    corners = np.array(np.meshgrid(*[[-1, 1]] * 6)).reshape(6, -1)
    began = time.monotonic()
    ctrl_c_once_the_solver_listens(done)
    result = cc.certify(
        problem, cc.Box(p, -1, 1), method="rlt", solver=solver, solver_options=ENDLESS[solver], time_limit=60
    )
    assert 0 < result.attained <= abs(matrix @ corners).sum(axis=0).max() + 1e-6 <= result.bound + 2e-6
    assert time.monotonic() - began < 60


@pytest.mark.parametrize("solver", ["HIGHS", "GUROBI"])
def test_ctrl_c_stops_a_milp(solver, done):
    settings = replace(settings_for(solver), deadline=time.monotonic() + 60)
    with stop_on_interrupt(settings):
        timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
        assert solve(market_split(), settings).status == "stopped"
    assert settings.interrupted.is_set() and time.monotonic() < settings.deadline


def test_scip_stops_while_the_model_is_handed_over():
    size, settings, looks = 500, settings_for("SCIP"), iter(range(10**9))
    program = Program.free(np.zeros(size + 1), sp.csr_array(np.ones((1, size + 1))), np.zeros(1, bool))
    settings.interrupted.is_set = lambda: next(looks) > 10
    assert solve(program, settings, SolveOptions(checked=True)).status == "stopped"
    assert next(looks) < 20


def test_a_milp_is_charged_by_its_nodes_however_often_highs_calls_back():
    def charged(counts):
        meter, began = highs._SolveMeter(highspy.Highs(), Settings(), False, 1), work_done()
        for count in counts:
            out = SimpleNamespace(mip_node_count=count, mip_dual_bound=0.0)
            meter.on_milp(SimpleNamespace(data_out=out, interrupt=lambda _: None))
        return work_done() - began

    assert charged(sorted([*range(1, 1001)] * 2)) == pytest.approx(charged([500, 1000]), rel=0.05)
