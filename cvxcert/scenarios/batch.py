"""Solve a chunk of scenarios, skipping those that an earlier solution already serves."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Sparse, with_one
from cvxcert.core.lp import ParametricLP
from cvxcert.scenarios.parallel import Tag, run_tasks
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.solvers.settings import Settings

_SLACK = 1e-10  # of a row's natural size
_KEPT = 24  # solutions that are carried from chunk to chunk
_MAX_ENTRIES = 400_000  # numbers in one chunk


@dataclass(frozen=True, eq=False)
class Chunk:
    """Scenarios to solve. Those that are shown to be at most ``floor`` need no solve."""

    scenarios: Floats
    floor: float = -math.inf
    rising: bool = False  # only the worst matters, so the floor follows it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scenarios": sp.csr_array(self.scenarios)}  # failures are few

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, scenarios=state["scenarios"].toarray())


@dataclass(frozen=True, eq=False)
class Outcome:
    """For each scenario its value if ``solved``, else an upper bound; ``inf`` if time ran out first."""

    values: Floats
    solved: Bools


class BatchEvaluator:
    def __init__(self, warm: InnerLP) -> None:
        self.warm = warm
        t = warm.lp.tensor
        varying = t.varying_rows()
        self._tensor = t.where(varying[t.row] | (t.row == 0))
        self._kept: list[tuple[int, Sparse]] = []  # how many scenarios each has served, and its rows
        self._credit = 10.0  # trying a solution costs about a solve, so it must pay its way

    def run(self, chunk: Chunk, settings: Settings) -> Outcome:
        count = len(chunk.scenarios)
        values, solved, is_open = np.full(count, np.inf), np.zeros(count, bool), np.ones(count, bool)
        points, batch, floor = (
            with_one(chunk.scenarios).T.copy(),
            self.warm.batch(chunk.scenarios),
            chunk.floor,
        )

        def serve(rows: Sparse) -> int:
            """Row 0 is the solution's cost, and the others are ``>= 0`` where it is feasible."""
            at = rows @ points
            served = is_open & (at[0] <= floor) & (at[1:] >= -_SLACK).all(axis=0)
            values[served], is_open[served] = at[0, served], False
            return int(served.sum())

        self._kept = [(hits // 2 + serve(rows), rows) for hits, rows in self._kept]
        for index in range(count):
            if not is_open[index]:
                continue
            if settings.expired():
                break
            value = values[index] = batch.value(index)
            solved[index], is_open[index] = True, False
            if chunk.rising:
                floor = max(floor, value)
                if value == math.inf:
                    break
            self._credit += 0.02
            if self._credit > 0 and -math.inf < value <= floor < math.inf:
                rows = self._rows_of_solution()
                hits = serve(rows)
                self._credit = min(self._credit + hits - 1, 200)
                self._kept.append((hits, rows))
        self._kept = sorted((item for item in self._kept if item[0]), key=lambda item: -item[0])[:_KEPT]
        return Outcome(values, solved)

    def _rows_of_solution(self) -> Sparse:
        warm = self.warm
        rows = self._tensor.given(warm.solution())
        sizes = np.append(1.0, warm.units.row[1:])
        rows.data /= np.repeat(sizes, np.diff(rows.indptr))
        used = np.flatnonzero(np.diff(rows.indptr)[1:]) + 1
        both_ways = used[warm.lp.equality[used]]
        chosen = rows[np.r_[0, used, both_ways]]
        chosen.data[chosen.indptr[1 + len(used)] :] *= -1
        return chosen


def run_chunks(
    warm: InnerLP,
    take: Callable[[int], tuple[Tag, Chunk] | None],
    executor: Executor | None,
    settings: Settings,
) -> Iterator[tuple[Tag, Outcome]]:
    """Solve what ``take(size)`` hands out until it has no more, or time is up. Chunks come back in any order."""
    factory = partial(_evaluator_of, warm.lp, warm.magnitudes)
    largest = min(2048, max(16, _MAX_ENTRIES // max(warm.lp.tensor.shape)))
    return run_tasks(factory, BatchEvaluator(warm), take, executor, settings, max_size=largest)


def _evaluator_of(lp: ParametricLP, magnitudes: Floats) -> BatchEvaluator:
    return BatchEvaluator(InnerLP(lp, magnitudes))
