"""The charts show the numbers of their results, and nothing open as if it were proved."""

import threading
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.engine import progress
from cvxcert.engine.settings import Settings
from tests.support.models import linear, shortage
from tests.support.oracle import near


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def lines_of(ax):
    ax.figure.draw_without_rendering()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_a_sweep_is_drawn_by_its_labels_and_names_what_is_infinite(ax):
    m = shortage()
    table = cc.sweep(m.problem, {k: cc.Binary(m.failed, at_most=k) for k in (2, 0, 3, 1)})
    table = cc.Sweep({**table, 3: replace(table[3], bound=np.inf, status=cc.Status.NO_BOUND)}, 0, 0)
    lines = lines_of(table.plot(ax))
    assert lines["worst scenario found"].tolist() == [[0, 0], [1, 15], [2, 35], [3, 45]]
    assert np.isnan(dict(lines["proved bound"])[3]) and [text.get_text() for text in ax.texts] == ["no bound"]


def test_an_unproved_design_is_never_shown_as_a_guarantee(ax):
    p, size = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(size), [size >= p])
    table = cc.sweep(problem, {r"$\a$": cc.Box(p, 0, 2), "<b>": cc.Box(p, 0, 7)}, [size])
    unproved = replace(table["<b>"], status="unproved", cost=np.inf, best_possible=5.0)
    table = cc.Sweep({**table, "<b>": unproved}, 0, 0)
    assert list(table.frame.loc["<b>"])[:3] == [5, np.inf, "unproved"] and "Still open: 1" in str(table)
    assert np.isnan(lines_of(table.plot(ax))["guaranteed"][:, 1]).tolist() == [False, True]
    assert [text.get_text() for text in ax.texts] == ["unproved"] and "<b>" not in table._repr_html_()


@pytest.mark.parametrize("size", [4, 400])
def test_a_ranking_draws_its_first_rows_and_stars_the_open_ones(size, ax):
    p = cp.Parameter(size)
    ranking = cc.rank(linear(p, np.arange(size)), cc.Binary(p, at_most=1), {p: range(size)})
    top, frame = list(range(size))[::-1][:20], ranking.frame.assign(exact=ranking.frame.index != size - 2)
    assert lines_of(replace(ranking, frame=frame).plot(ax))["fails alone"][:, 0].tolist() == top
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        f"{k}{' *' * (k == size - 2)}" for k in top
    ]
    assert ("the first 20 of 400" in ax.get_xlabel()) == ("and 380 more" in str(ranking)) == (size == 400)


def test_a_history_ends_at_the_result(ax):
    m = shortage()
    lines = lines_of(cc.certify(m.problem, cc.Binary(m.failed, at_most=2)).plot(ax))
    assert lines["proved bound"][-1, 1] == lines["worst scenario found"][-1, 1] == near(35)


def test_a_long_run_shows_a_bar_with_its_interval(monkeypatch):
    shown = threading.Event()

    class Screen:
        def write(self, text):
            if "s, bound 9 attained 4" in text:
                shown.set()

        def flush(self):
            pass

    monkeypatch.setattr(progress, "_LONG_RUN", 0)
    monkeypatch.setattr(progress, "_stream", Screen)
    with progress.watched(settings := Settings(verbose=True)):
        progress.say(settings, "a step", {"bound": 9, "attained": 4}, 0)
        assert shown.wait(30)
