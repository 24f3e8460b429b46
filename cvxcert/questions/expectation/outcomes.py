"""What the methods for one expectation share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Optimum, Recourse
from cvxcert.uncertainty.distributions.states import States


class InfeasibleScenario(Exception):
    """It ends the search, since the expectation is infinite. Its first argument is the scenario."""


@dataclass(frozen=True, eq=False)
class MeanBound:
    """A bound on the mean over a box. It is itself a mean, of values from ``least`` to ``most``.

    By entry, ``bend`` is about the part of its error that is due to that entry, and ``sway`` the part of its range.
    """

    mean: float
    least: float = math.inf
    most: float = math.inf
    bend: Floats | float = 0.0
    sway: Floats | float = 0.0


@dataclass(eq=False)
class Outcomes:
    """The optimum as a random number between ``floor`` and ``ceiling``. Its worst share ``tail`` counts."""

    recourse: Recourse
    states: States
    tail: float
    settings: Settings
    floor: float = -math.inf
    ceiling: float = math.inf


def optima_at(recourse: Recourse, points: Floats, settings: Settings) -> Iterator[Optimum]:
    batch = recourse.batch(points) if isinstance(recourse, InnerLP) else None
    for k, point in enumerate(points):
        settings.raise_if_expired()
        yield recourse.solve(point) if batch is None else batch.solve(k)
