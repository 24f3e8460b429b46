"""Repair the central solution for many scenarios at once, activating violated bounds round after round."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Ints
from cvxcert.primal.repair.meter import ScanMeter
from cvxcert.primal.repair.projection import project, system_work
from cvxcert.primal.repair.responses import CACHE_ENTRIES, Responses
from cvxcert.uncertainty.flips import compacted, stacked

_MAX_ADDED = 64  # beyond a scenario's own constraints


@dataclass(frozen=True, eq=False)
class Repairs:
    """The scenarios that were repaired, and for each a row of the sides that are active, padded with 0."""

    index: Ints
    sides: Ints


def repair_all(
    responses: Responses,
    flipped: Ints,
    table: Ints,
    meter: ScanMeter,
    work_each: float,
    *,
    with_sides: bool = False,
) -> Generator[None, None, Repairs]:
    """Try each scenario for about ``work_each`` at most. ``table`` lists each coordinate's first constraints.

    ``with_sides`` returns the active sides too. Such repairs only prepare others, so ``meter`` does not count them.
    Scenarios with equally many constraints are solved together, and those that need more join the next group.
    """
    d, index = responses.constraints, np.arange(len(flipped))
    if d.impossible.any():
        index = np.flatnonzero(~d.impossible[flipped].any(axis=1))
    released = _listed(d.released, flipped[index])
    sizes = np.count_nonzero(table, axis=1)[flipped[index].T].sum(axis=0)
    growth = max(1, d.imposed.shape[1] * flipped.shape[1] // 8)
    sizes = np.where(sizes > 8, _rounded_up(sizes, growth), sizes)
    waiting: dict[int, list[tuple[Ints, Ints]]] = {}
    for size in np.flatnonzero(np.bincount(sizes)).tolist():
        chosen = np.flatnonzero(sizes == size)
        constraints = _listed(table, flipped[index[chosen]])
        padding = np.zeros((size - len(constraints), len(chosen)), np.intp)
        waiting[size] = [(index[chosen], np.vstack([released[:, chosen], constraints, padding]))]

    charge(6e-4 + 1.2e-7 * (flipped.size + table.size))
    largest = d.imposed.shape[1] * flipped.shape[1] + _MAX_ADDED
    repaired, sides, spent = [index[:0]], [], np.zeros(len(flipped))
    while waiting and (size := min(waiting)) <= largest:
        index, constraints = (
            np.concatenate(parts, axis=-1) for parts in zip(*waiting.pop(size), strict=True)
        )
        if system_work(len(constraints)) > 0.01 + 10 * work_each:  # a solve is far cheaper
            break
        yield from responses.prepare(constraints)
        following = int(_rounded_up(np.array(size + 1), growth))
        step = max(1, CACHE_ENTRIES // max(len(constraints) ** 2, 16, responses.usage.shape[1] // 200))
        if responses.is_partial:  # the table is then filled within a step
            step = min(step, max(1, min(responses.capacity, 256) // (2 * len(constraints) + 1)))
        for start in range(0, len(index), step):
            began, some, asked = (
                meter.work(),
                index[start : start + step],
                constraints[:, start : start + step],
            )
            done, violated = project(responses, asked, len(released), following - size)
            repaired.append(some[done])
            if with_sides:
                sides.append(np.where(asked < responses.first_of_failure, asked, 0)[:, done].T - 1)
            else:
                meter.repaired += len(repaired[-1])
            again = np.flatnonzero(violated[0])
            spent[some[again]] += (meter.work() - began) / len(some)
            if len(again := again[spent[some[again]] < work_each]):
                waiting.setdefault(following, []).append(
                    (some[again], np.vstack([asked[:, again], violated[:, again]]))
                )
            yield
    return Repairs(np.concatenate(repaired), compacted(stacked(sides)) + 1)


def _rounded_up(sizes: Ints, growth: int) -> Ints:
    """Large systems grow by several constraints a round, so that there are few groups."""
    grain = np.maximum(growth, 1 + (sizes > 8) + 2 * (sizes > 16))
    return np.asarray(-(-sizes // grain) * grain)


def _listed(table: Ints, flipped: Ints) -> Ints:
    """A column for each scenario, with the entries of ``table`` for its coordinates. Zeros pad it at the end."""
    table = -np.sort(-table, axis=1)
    counts = np.count_nonzero(table, axis=1)[flipped.T]
    entries = np.zeros((counts.sum(axis=0).max(initial=0), len(flipped)), np.intp)
    filled = np.zeros(len(flipped), np.intp)
    for coordinates, count in zip(flipped.T, counts, strict=True):
        scenarios = np.arange(len(flipped))
        for place in range(count.max(initial=0)):
            scenarios = scenarios[count[scenarios] > place]
            entries[filled[scenarios] + place, scenarios] = table[coordinates[scenarios], place]
        filled += count
    return entries
