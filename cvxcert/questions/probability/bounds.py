"""The probability that the optimum exceeds a threshold, by splitting boxes and by scanning scenarios."""

import math
from concurrent.futures import Executor

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, Ints
from cvxcert.questions.probability.estimate import Atoms, Estimate
from cvxcert.questions.probability.known_violations import KnownViolations
from cvxcert.questions.probability.mass import (
    LIKELIEST,
    SMALLEST,
    MassAccount,
    log_odds,
    rounding_error,
    units,
)
from cvxcert.questions.probability.narrowing import MeanMethod, Narrowing
from cvxcert.questions.probability.scanning import LikeliestFirst, sample_values
from cvxcert.questions.probability.splitting import BoxBounder, SupportTree, has_boxes
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Recourse
from cvxcert.uncertainty.distributions.states import States


class ProbabilityBounds(Narrowing):
    def __init__(
        self,
        inner: Recourse,
        states: States,
        threshold: float,
        executor: Executor | None,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        limit, methods = settings.violation_limit(threshold), dict[str, MeanMethod]()
        self.tallies: list[MassAccount] = []
        if isinstance(inner, InnerLP) and has_boxes(inner, states):
            methods["support"] = tree = SupportTree(
                BoxBounder(inner, states, threshold, limit, settings), executor
            )
            self.tallies.append(tree.bounder.tally)
        if states.mode_probability > SMALLEST or not methods:  # the estimate needs a method to sample from
            methods["enumerate"] = scan = _ViolationScan(inner, states, limit, executor, settings)
            self.tallies.append(scan.tally)
        values = sample_values(inner, states, limit, settings)
        estimate = Estimate(lambda drawn: (values(drawn) > limit).astype(float), 1.0, rng)
        super().__init__(methods, estimate, (0.0, 1.0), settings)


class _ViolationScan(LikeliestFirst):
    def __init__(
        self, inner: Recourse, states: States, limit: float, executor: Executor | None, settings: Settings
    ) -> None:
        super().__init__(inner, states, limit, executor, settings)
        self.tally, self._known = MassAccount(), None
        if isinstance(inner, InnerLP) and states.is_compact and has_boxes(inner, states):
            self._known = KnownViolations(inner, states, limit, settings)

    def interval(self) -> tuple[float, float]:
        error, tally = rounding_error(self.states), self.tally
        tally.safe, tally.open = self.listed - tally.violated + int(2 * error * self.listed), self.open
        return tally.interval(error)

    def _unknown(self, flipped: Ints) -> Ints:
        if self._known is None:
            return flipped
        is_known = self._known.marks(flipped)
        is_known[-1] = False  # so that the scan comes back to the scheduler
        self.note(flipped[is_known], self._violated(flipped[is_known], 0.0))
        return flipped[~is_known]

    def _atoms(self, above: Ints, values: Floats, below: float) -> Atoms:
        if self._known is not None and self.left > len(self.states.owner):
            self._known.learn(above)
        return self._violated(above, below)

    def _violated(self, violated: Ints, safe: float) -> Atoms:
        states, tally, masses = self.states, self.tally, self.masses(violated)
        tally.violated += units(total := math.fsum(masses.tolist()))
        for row in violated[np.argsort(-masses, kind="stable")[:LIKELIEST]]:
            if not tally.would_keep(odds := log_odds(states, chosen := states.chosen(row[row >= 0]))):
                break
            ranges = {i: (chosen.get(i, c.mode),) * 2 for i, c in enumerate(states.choices)}
            tally.note_box(chosen, odds, ranges)
        return Atoms.joined(Atoms.one(0.0, safe), Atoms.one(1.0, total))
