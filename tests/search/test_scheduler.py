"""The one scheduler, on tasks that only charge work."""

from collections import Counter
from itertools import islice
from math import inf

import pytest

from cvxcert.engine.scheduler import TURN, Forecast, Task, in_turns, leaving_out, take_turns
from cvxcert.engine.work import charge


def task(name, weight=1.0, turns=10**9, needs=lambda turn: None, **options):
    def steps():
        for turn in range(turns):
            charge(TURN)
            yield needs(turn)

    return Task(name, steps(), weight, **options)


def order(tasks, count=10**9, interval=lambda: (0, 1)):
    return [each.name for each in islice(take_turns(tasks, lambda: False, interval), count)]


def test_idle_tasks_share_the_work_by_their_weights():
    turns = Counter(order([task("light", 1), task("heavy", 4)], 2000))
    assert turns["heavy"] / turns["light"] == pytest.approx(4, rel=0.15)


def test_a_task_that_is_about_to_end_is_not_interrupted():
    near = task("near", turns=50, needs=lambda _: 0.0, forecast=0.0)
    assert order([task("far"), near], 52) == ["near"] * 51 + ["far"]


def test_a_good_forecast_earns_turns_and_a_hopeless_one_still_gets_its_weight():
    hopeful = Counter(
        order([task("other", 0.1), task("it", 0.1, needs=lambda turn: TURN * (500 - turn))], 500)
    )
    hopeless = Counter(order([task("other", 0.1), task("it", 0.1, needs=lambda _: 1e9)], 500))
    assert hopeful["it"] > 5 * hopeful["other"] and hopeless["it"] == pytest.approx(250, rel=0.15)


def test_progress_earns_more_turns_and_idleness_still_gets_some():
    upper = [1.0]
    moving = task("moving", needs=lambda _: upper.append(0.9 * upper[-1]))
    turns = Counter(order([task("idle"), moving], 400, lambda: (0, upper[-1])))
    assert turns["moving"] > 3 * turns["idle"] > 3


def test_no_turn_goes_to_a_task_that_does_not_apply_or_is_left_out_or_would_help_nobody():
    with leaving_out("c"):
        assert order([task("a", applies=lambda: False), task("b", can_finish=False), task("c")]) == []


def test_tasks_that_are_still_running_are_closed():
    closed = []

    def steps():
        try:
            yield
        finally:
            closed.append(True)

    turns = take_turns([Task("paused", steps(), 1.0)], lambda: False)
    next(turns)
    turns.close()
    assert closed


def test_small_pieces_are_gathered_into_turns():
    pieces = (charge(TURN / 9.5) for _ in range(100))
    assert len(list(in_turns(pieces, lambda: False))) == 11


def test_a_forecast_follows_the_later_half_of_the_work():
    pace = Forecast(100.0)
    assert pace.needed() == inf
    for left in (99, 98, 97, 96, 86, 76, 66, 56):
        pace.note(1.0, left)
    assert (pace.needed(), pace.needed(goal=46), pace.needed(goal=60)) == pytest.approx((5.6, 1, 0))
