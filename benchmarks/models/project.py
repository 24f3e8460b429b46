"""A project's makespan, when a budget of its activities run late by half.

    min   end
    s.t.  start[j] >= start[i] + days[i] for each activity i before j, and end >= start + days

The design first pays to shorten ("crash") activities, by up to 40 % of their usual time.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc


@dataclass(frozen=True, eq=False)
class Project:
    precedences: list[tuple[int, int]]
    usual_days: np.ndarray
    crash_price: np.ndarray  # of a day saved, in days of makespan


def random_project(activities: int = 120, seed: int = 0) -> Project:
    """But for the first three, each activity follows two draws from the 25 before it."""
    rng = np.random.default_rng(seed)
    pairs = {(int(i), j) for j in range(3, activities) for i in rng.integers(max(0, j - 25), j, 2)}
    usual_days = rng.integers(1, 11, activities).astype(float)
    return Project(sorted(pairs), usual_days, rng.uniform(0.05, 0.6, activities))


def _schedule(
    project: Project, budget: int, saved: cp.Variable | np.ndarray
) -> tuple[cp.Problem, cc.UncertaintySet]:
    usual = project.usual_days
    days = cp.Parameter(len(usual), name="days")
    start = cp.Variable(len(usual), nonneg=True, name="start")
    end = cp.Variable(name="end")
    constraints = [start[j] >= start[i] + days[i] - saved[i] for i, j in project.precedences]
    constraints.append(end >= start + days - saved)
    problem = cp.Problem(cp.Minimize(end + project.crash_price @ saved), constraints)
    return problem, cc.Budget(days, usual, np.ceil(usual / 2), budget, "up")


def model(project: Project, budget: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    return _schedule(project, budget, np.zeros_like(project.usual_days))


def crashing(project: Project, budget: int) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    saved = cp.Variable(len(project.usual_days), bounds=[0, 0.4 * project.usual_days], name="saved")
    return *_schedule(project, budget, saved), [saved]
