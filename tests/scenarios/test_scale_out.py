"""Executors change no answer, and long listings are lazy."""

import multiprocessing
import os
import pickle
import time
import tracemalloc
from collections import deque
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import combinations, count
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.engine import parallel
from cvxcert.model.lp import ParametricLP
from tests.support.models import linear
from tests.support.oracle import assert_exact, near

HIT = cp.Parameter(14, name="hit")
WEIGHTS = np.sqrt(np.arange(2, 16))
PROBLEM, FOUR = linear(HIT, WEIGHTS), cc.Binary(HIT, exactly=4)
VALUES = sorted(map(sum, combinations(WEIGHTS, 4)))


def assert_same_answers(executor):
    assert_exact(cc.certify(PROBLEM, FOUR, method="enumerate", executor=executor), VALUES[-1])
    found = [v.value for v in cc.violations(PROBLEM, FOUR, 12.5, executor=executor)]
    assert sorted(found) == near([value for value in VALUES if value > 12.5])
    assert [v.value for v in cc.worst(PROBLEM, FOUR, 5, executor=executor)] == near(VALUES[:-6:-1])
    points = np.random.default_rng(0).random((200, 14))
    assert cc.evaluate(PROBLEM, [{HIT: x} for x in points], executor=executor) == near(points @ WEIGHTS)


def test_threads():
    with ThreadPoolExecutor(2) as executor:
        assert_same_answers(executor)


@pytest.mark.slow
def test_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same_answers(executor)


def test_the_model_is_not_sent_with_every_chunk():
    with_model = []

    class Counting(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            with_model.append(ParametricLP.__name__.encode() in pickle.dumps(arguments))
            return super().submit(function, *arguments)

    with Counting(1) as executor:
        found = cc.violations(PROBLEM, cc.Binary(HIT), 1e3, method="enumerate", executor=executor)
        assert list(found) == []
    assert 1 <= sum(with_model) <= 5 < len(with_model) - sum(with_model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_worker_dies_midway():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        found = cc.violations(PROBLEM, FOUR, 0, method="enumerate", executor=client.get_executor())
        values = [next(found).value]
        victim = cluster.workers[0].process.process
        victim.kill()
        values += [violation.value for violation in found]
    assert sorted(values) == near(VALUES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_tasks_and_then_every_worker():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    errors, counter = [], count()
    with (
        distributed.LocalCluster(scheduler_kwargs={"allowed_failures": 0}, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor()
        submit = executor.submit

        def unreliable(function, *arguments):
            """The first task kills its worker, and Dask cancels the second."""
            if (number := next(counter)) == 1:
                future = client.submit(time.sleep, 60, resources={"missing": 1})
                future.cancel()
                return executor._wrap_future(future)
            future = submit(os._exit, 1) if number == 0 else submit(function, *arguments)
            future.add_done_callback(lambda f: f.cancelled() or errors.append(type(f.exception())))
            return future

        executor.submit = unreliable
        with patch.object(parallel, "_STALL_SECONDS", 60):
            assert_exact(cc.certify(PROBLEM, FOUR, method="enumerate", executor=executor), VALUES[-1])
        assert distributed.KilledWorker in errors

        cluster.scale(0)  # tasks now wait forever
        cluster.sync(cluster._correct_state)
        with patch.object(parallel, "_STALL_SECONDS", 0.1):
            found = cc.violations(PROBLEM, FOUR, 0, method="enumerate", executor=client.get_executor())
            assert sorted(violation.value for violation in found) == near(VALUES)


def test_memory_does_not_grow_with_the_scenarios():
    hit, y = cp.Parameter(30), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(y), [y >= cp.sum(hit) - 10])

    def peak(failures):
        tracemalloc.start()
        try:
            deque(cc.violations(problem, cc.Binary(hit, exactly=failures), 1, method="enumerate"), maxlen=0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(5) < 1.5 * peak(4)  # 142,506 scenarios against 27,405


def test_violations_are_lazy():
    hit = cp.Parameter(60)
    found = list(cc.violations(linear(hit, np.ones(60)), cc.Binary(hit), 2.5, limit=3))
    assert len({violation.scenario[hit].tobytes() for violation in found}) == 3
    assert all(
        violation.value == near(violation.scenario[hit].sum()) and violation.value > 2.5
        for violation in found
    )


@pytest.mark.parametrize("method", ["auto", "enumerate", "tree"])
def test_a_part_of_the_list_is_never_taken_for_the_whole(method):
    with pytest.raises(cc.TimeLimitError):
        list(cc.violations(PROBLEM, FOUR, 12.5, method=method, time_limit=0))


def test_worst_and_evaluate_raise_at_the_time_limit():
    with pytest.raises(cc.TimeLimitError):
        cc.worst(PROBLEM, FOUR, 3, time_limit=0)
    with pytest.raises(cc.TimeLimitError):
        cc.evaluate(PROBLEM, [{HIT: 1}], time_limit=0)
