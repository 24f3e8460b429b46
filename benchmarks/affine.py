"""The worst case under affine decision rules, modelled in RSOME.

RSOME is under the GPL, so only this benchmark imports it. It has no binary uncertainty, and gets the
set's convex hull. Its LP goes to HiGHS's interior-point method, as cvxcert's large RLTs do.
"""

import math
import time
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np

from benchmarks.baselines import Layers, layers_of, load_highs
from benchmarks.harness.measurement import Measurement
from cvxcert import supplychain as sc


def by_affine_rules(
    network: sc.Network, metric: str, exactly: Sequence[int], time_limit: float, *, slack: bool
) -> Measurement:
    """A bound, and no scenario. `slack` is the paper's repair of this one model."""
    deadline = time.monotonic() + time_limit
    lp = _model(layers_of(network), metric, exactly, slack).do_math()
    sides = np.where(lp.sense == 1, lp.const, -np.inf), lp.const
    highs = load_highs(np.ravel(lp.obj), lp.linear, sides, (lp.lb, lp.ub))
    highs.setOptionValue("solver", "ipm")
    highs.setOptionValue("time_limit", max(0.0, deadline - time.monotonic()))
    highs.run()
    is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return Measurement(-math.inf, highs.getObjectiveValue() if is_solved else math.inf)


def _model(layers: Layers, metric: str, exactly: Sequence[int], slack: bool) -> Any:
    from rsome import ro

    model, (nodes, links) = ro.Model(), layers.incidence.shape
    failed = model.rvar(links)

    def rule(size: int) -> Any:
        decision = model.ldr(size)
        decision.adapt(failed)
        return decision

    level, flow = model.dvar(), rule(links)
    retailers = np.flatnonzero(layers.demand)
    short = rule(len(retailers)) if metric == "lost_demand" else None
    virtual = rule(links) if slack else None
    counts = [failed[echelon].sum() == n for echelon, n in zip(layers.echelons, exactly, strict=True)]
    model.minmax(level, [failed >= 0, failed <= 1, *counts])

    received, room = layers.incidence.toarray() @ flow, layers.capacity * (1 - failed)
    if short is None:
        room = level * room
    else:
        received = received + np.eye(nodes)[:, retailers] @ short
        model.st(short >= 0, short.sum() <= level)
    if virtual is not None:
        received, room = received - layers.incidence.maximum(0).toarray() @ virtual, room + virtual
        model.st(virtual >= 0)
    model.st(flow >= 0, flow <= room, received == layers.demand)
    return model
