"""Capacity expansion on a ring of regions, against calm weeks and dark weeks, in steps of four hours.

    min   annuities @ sizes + a year's fuel and lost load
    s.t.  each region's balance in each step, each output within its size, and storage that ends as it began

A calm week takes 80 % of a region's wind, and a dark one 70 % of its sun. Both multiply a first-stage size.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc
from examples.graphs import incidence_matrix

STEP_HOURS = 4
STEPS_A_WEEK = 7 * 24 // STEP_HOURS
ANNUITIES = np.array([130, 50, 60, 90, 25])  # turbines, panels, plants, batteries, lines


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each is by region and step. Sun and wind are the output of a unit of capacity."""

    sun: np.ndarray
    wind: np.ndarray
    load: np.ndarray


def random_profiles(regions: int = 6, weeks: int = 4, seed: int = 0) -> Profiles:
    rng, step = np.random.default_rng(seed), np.arange(weeks * STEPS_A_WEEK)
    hour = (step + 0.5) * STEP_HOURS % 24
    daylight = np.maximum(0, np.sin((hour - 6) / 12 * np.pi))
    sun = np.outer(rng.uniform(0.4, 0.7, regions), daylight).round(6)
    fronts = np.sin(step / 7.8 + rng.uniform(0, 6, (regions, 1)))
    wind = np.clip(0.35 + 0.25 * fronts + 0.08 * rng.standard_normal(fronts.shape), 0.02, 1)
    load = np.outer(rng.uniform(20, 60, regions), 1 + 0.2 * np.sin((hour - 9) / 12 * np.pi))
    return Profiles(sun, wind, load)


def model(profiles: Profiles, budget: int) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    regions, steps = profiles.load.shape
    weeks = steps // STEPS_A_WEEK
    in_week = np.kron(np.eye(weeks), np.ones((1, STEPS_A_WEEK)))
    ring = incidence_matrix([(region, (region + 1) % regions) for region in range(regions)], regions)

    calm = cp.Parameter((regions, weeks), name="calm")
    dark = cp.Parameter((regions, weeks), name="dark")
    size = cp.Variable((len(ANNUITIES), regions), nonneg=True, name="size")
    turbines, panels, plants, batteries, lines = (size[kind][:, None] for kind in range(len(ANNUITIES)))
    wind, solar, thermal, charge, discharge, stored, shed = (
        cp.Variable((regions, steps), nonneg=True, name=name)
        for name in ("wind", "solar", "thermal", "charge", "discharge", "stored", "shed")
    )
    flow = cp.Variable((regions, steps), name="flow")
    stored_before = stored[:, np.roll(np.arange(steps), 1)]
    constraints = [
        wind + solar + thermal + discharge - charge + ring @ flow + shed == profiles.load,
        wind <= cp.multiply(cp.multiply(profiles.wind, 1 - 0.8 * calm @ in_week), turbines),
        solar <= cp.multiply(cp.multiply(profiles.sun, 1 - 0.7 * dark @ in_week), panels),
        thermal <= plants,
        charge <= batteries,
        discharge <= batteries,
        stored <= 6 * batteries,
        cp.abs(flow) <= lines,
        stored == stored_before + STEP_HOURS * (0.95 * charge - discharge / 0.95),
    ]
    running_cost = 8.76 / steps * (200 * cp.sum(thermal) + 3000 * cp.sum(shed))  # 8.76 thousand hours
    problem = cp.Problem(cp.Minimize(cp.sum(ANNUITIES @ size) + running_cost), constraints)
    return problem, cc.Binary(calm, at_most=budget) * cc.Binary(dark, at_most=budget), [size]
