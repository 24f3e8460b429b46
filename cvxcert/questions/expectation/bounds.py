"""The methods that bound an expectation, or the mean of a tail, under a distribution."""

import math
from collections.abc import Generator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from cvxcert.engine.scheduler import Steps, Task
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.region import Region
from cvxcert.model.tolerances import RESOLUTION, TOLERANCE
from cvxcert.questions.expectation.boxes import BoxTree
from cvxcert.questions.expectation.outcomes import InfeasibleScenario, Outcomes
from cvxcert.questions.expectation.rules import RuleBound
from cvxcert.questions.probability.estimate import Atoms, Estimate
from cvxcert.questions.probability.mass import SMALLEST, units
from cvxcert.questions.probability.narrowing import MeanMethod, Narrowing
from cvxcert.questions.probability.scanning import LikeliestFirst, sample_values
from cvxcert.questions.probability.splitting import BoxBounder, SupportTree, has_boxes
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext
from cvxcert.search.strategy import run_routes
from cvxcert.search.table import ROUTES

_FEW = 32  # scenarios, which are solved sooner than a rule is found


class ExpectationBounds(Narrowing):
    """Building it finds the range of the optimum, which takes two solves."""

    def __init__(self, outcomes: Outcomes, executor: Executor | None, rng: np.random.Generator) -> None:
        states, settings, cutoff = outcomes.states, outcomes.settings, -math.inf
        if states.count > _FEW and not settings.expired():
            whole = states.table.moments(states.table.chances)
            outcomes.floor = RuleBound(outcomes, -1, for_worst=True).over(*whole).mean
            outcomes.ceiling = RuleBound(outcomes, 1, for_worst=True).over(*whole).mean
        if not states.is_listable and math.isfinite(outcomes.floor):
            cutoff = outcomes.floor + RESOLUTION * max(abs(outcomes.floor), settings.unit)
        scan = ValueScan(outcomes, cutoff, executor)
        self._outcomes, self.distribution = outcomes, scan.distribution
        self._values = sample_values(outcomes.recourse, states, cutoff, settings)
        methods: dict[str, MeanMethod] = {"enumerate": scan} if states.mode_probability > SMALLEST else {}
        if states.choices:
            methods["boxes"] = BoxTree(outcomes)
        if (
            cutoff > -math.inf
            and isinstance(inner := outcomes.recourse, InnerLP)
            and has_boxes(inner, states)
        ):
            methods["support"] = RareLoss(inner, outcomes, executor)
        estimate, ends = Estimate(self._sampled, outcomes.tail, rng), (outcomes.floor, outcomes.ceiling)
        super().__init__(methods, estimate, ends, settings, lambda value: settings.margin(value, TOLERANCE))
        if outcomes.ceiling == math.inf and states.is_compact:
            self.helpers.append(Task("ceiling", self._ceiling(), 0.3, setup=0.1))

    def _sampled(self, drawn: Ints) -> Floats:
        for row in drawn[(values := self._values(drawn)) == math.inf][:1]:
            raise InfeasibleScenario(self._outcomes.states.table.entries(row))
        return values

    def _ceiling(self) -> Steps:
        """A search for the worst case, until it has a finite bound or an infeasible scenario, however unlikely."""
        outcomes, states = self._outcomes, self._outcomes.states
        if any(choice.loses_digits for choice in states.choices):
            return
        search = BoundState(
            outcomes.recourse, Region((states.as_set(),)), replace(self._settings, verbose=False)
        )
        context = SearchContext.of(search, MethodOptions(allowed=None))
        context.local.begin()
        for _ in run_routes(context, ROUTES):
            if search.upper < math.inf:
                break
            yield None
        if search.incumbent is not None and search.attained == math.inf:
            raise InfeasibleScenario(states.flipped(search.incumbent.point.round().nonzero()[0]))
        outcomes.ceiling = search.upper


class RareLoss(MeanMethod):
    """Bounds the probability of any value above the floor, and counts that as at the ceiling."""

    obstacle = ""  # it is not meant to close the interval

    def __init__(self, inner: InnerLP, outcomes: Outcomes, executor: Executor | None) -> None:
        floor, settings = outcomes.floor, outcomes.settings
        self._outcomes, self._limit = outcomes, floor + settings.margin(floor, TOLERANCE)
        self._tree = SupportTree(BoxBounder(inner, outcomes.states, floor, self._limit, settings), executor)

    def steps(self) -> Generator[None, None, None]:
        return self._tree.steps()

    def interval(self) -> tuple[float, float]:
        outcomes, chance = self._outcomes, self._tree.interval()[1]
        above = Atoms.joined(Atoms.one(self._limit, 1 - chance), Atoms.one(outcomes.ceiling, chance))
        return outcomes.floor, above.mean(outcomes.tail, 1)


class ValueScan(LikeliestFirst):
    """A scenario that is not above the cutoff counts as between the floor and that."""

    def __init__(self, outcomes: Outcomes, cutoff: float, executor: Executor | None) -> None:
        super().__init__(outcomes.recourse, outcomes.states, cutoff, executor, outcomes.settings)
        self._outcomes, self._kept = outcomes, list[tuple[float, float, Ints]]()

    def _atoms(self, above: Ints, values: Floats, below: float) -> Atoms:
        for row in above[values == math.inf][:1]:
            raise InfeasibleScenario(self.states.flipped(row))
        masses = self.masses(above)
        if self.states.is_listable:
            self._kept += zip(values.tolist(), masses.tolist(), above, strict=True)
        return Atoms.joined(Atoms.one(self._outcomes.floor, below), Atoms(values, masses))

    def interval(self) -> tuple[float, float]:
        floor, ceiling, tail = self._outcomes.floor, self._outcomes.ceiling, self._outcomes.tail
        known = Atoms.joined(Atoms.one(0, 0), *(atoms for _, atoms in self.found))
        rest = max(1 - self.listed / units(1.0), SMALLEST) * bool(self.left)
        doubt = self.open / units(1.0) - rest  # the rest may be more by rounding, so this counts in full
        capped = Atoms(known.values.clip(self.cutoff), known.masses)
        below = Atoms.joined(known, Atoms.one(floor, rest), Atoms.one(min(floor, 0), doubt))
        above = Atoms.joined(capped, Atoms.one(ceiling, rest), Atoms.one(max(ceiling, 0), doubt))
        return below.mean(tail, -1), above.mean(tail, 1)

    def distribution(self) -> tuple[list[Floats], list[float]] | None:
        """The scenarios of the tail and their shares of it, if all were listed and none of those is unbounded."""
        points, shares, left = list[Floats](), list[float](), 1.0
        for _, mass, flips in sorted(self._kept, key=lambda each: -each[0]) * (not self.left):
            points.append(self.states.flipped(flips))
            shares.append(min(mass / self._outcomes.tail, left))
            if (left := left - shares[-1]) < RESOLUTION:
                return points, shares
        return None
