"""What ``policy`` returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from cvxcert.api.decisions import Decisions
from cvxcert.api.instance import entries_in
from cvxcert.api.results.common import Interval
from cvxcert.engine.display import Summary
from cvxcert.errors import UsageError
from cvxcert.frontend.model import unflatten
from cvxcert.frontend.slices import places_among
from cvxcert.frontend.values import Scenario
from cvxcert.model.arrays import Floats, Sparse


class Slopes(Mapping[tuple[Any, Any], Floats]):
    """An array for each Variable and Parameter, or slices of them. It is kept sparse until it is asked for."""

    def __init__(self, variables: Sequence[Any], parameters: Sequence[Any], matrix: Sparse) -> None:
        self.variables, self.parameters, self.matrix = tuple(variables), tuple(parameters), matrix

    def __getitem__(self, key: tuple[Any, Any]) -> Floats:
        if isinstance(key, tuple) and len(key) == 2:
            rows = places_among(self.variables, key[0], cp.Variable)
            columns = places_among(self.parameters, key[1], cp.Parameter)
            if rows is not None and columns is not None:
                block = self.matrix[rows.ravel()][:, columns.ravel()]
                return np.asarray(block.toarray().reshape(rows.shape + columns.shape))
        raise KeyError(key)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return product(self.variables, self.parameters)

    def __len__(self) -> int:
        return len(self.variables) * len(self.parameters)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Slopes":
        """Keeps the keys, since a copy of a Variable is another Variable."""
        return Slopes(self.variables, self.parameters, self.matrix.copy())

    def __repr__(self) -> str:
        variables = ", ".join(leaf.name() for leaf in self.variables)
        parameters = ", ".join(leaf.name() for leaf in self.parameters)
        return f"{self.matrix.nnz:,} slope(s) of {variables} on {parameters}"


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Interval):
    """A rule that is feasible in every scenario, and whose objective is never worse than ``cost``.

    Each Variable is ``intercept`` plus, for each uncertain Parameter, ``slope`` summed against the Parameter's value.
    Call the policy on a scenario for those values.

    Attributes
    ----------
    cost : float
        The worst-case objective that the policy guarantees. It is infinite where there is no policy.
    intercept : mapping or None
        For each Variable or slice, an array of its shape.
    slope : mapping or None
        For each ``(Variable, Parameter)``, or slices of them, an array of the Variable's shape followed by the
        Parameter's. It is exactly 0 where the Variable does not see the entry.
    best_possible : float
        No policy is better, affine or not. It comes from a master problem over ``scenarios``, and is numerical.
    lower, upper, gap, basis, advice, seconds, work
        As on a `Design`.
    status : {"optimal", "feasible", "infeasible", "not_found"}
        The gap is closed; it is open; no first stage serves all of ``scenarios``, whatever the recourse sees; or no
        affine policy was found, although some policy may exist.
    certificate : Certificate or None
        The intercepts and slopes, and the proof that they hold and cost no more. It is built when first asked for.
    scenarios : tuple of Scenario
        Those behind ``best_possible``.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable(name="buy")
    >>> rule = cc.policy(cp.Problem(cp.Minimize(buy), [buy == 2 * need + 1]), cc.Box(need, 1, 3))
    >>> print(rule)
    The best policy guarantees 7.
    rule: 1 slope(s) of buy on need
    basis: proof, ...
    >>> float(rule.intercept[buy]), float(rule.slope[buy, need]), rule({need: 2})
    (1.0, 2.0, {buy: 5.})
    """

    cost: float
    intercept: Mapping[Any, Floats] | None
    slope: Slopes | None
    best_possible: float
    status: Literal["optimal", "feasible", "infeasible", "not_found"]
    scenarios: tuple[Scenario, ...]

    @property
    def _ends(self) -> tuple[float, float]:
        return self.best_possible, self.cost

    def __call__(self, scenario: Mapping[Any, Any]) -> Mapping[Any, Floats]:
        """The value of every Variable in a scenario. Outside the set, nothing is guaranteed of them.

        Parameters
        ----------
        scenario : mapping
            ``{Parameter: value}`` for every uncertain Parameter. An entry that is not known yet may hold any finite
            number: it moves only the Variables that see it.

        Returns
        -------
        mapping
            An array for each Variable, and for any slice of one.

        Raises
        ------
        UsageError
            If no policy was found, or the scenario lacks a Parameter, has another, or has a wrong shape.
        """
        if self.intercept is None or self.slope is None:
            raise UsageError(f"There is no policy to call: its status is {self.status!r}.")
        variables, entries = self.slope.variables, entries_in(scenario, self.slope.parameters, "the call")
        moves = zip(variables, unflatten(variables, self.slope.matrix @ entries), strict=True)
        return Decisions(variables, [np.asarray(self.intercept[v] + move) for v, move in moves])

    def _summary(self) -> Summary:
        verdict = {
            "optimal": f"The best policy guarantees {self.cost:.7g}.",
            "feasible": f"This policy guarantees {self.cost:.7g}; none can beat {self.best_possible:.7g}.",
            "infeasible": f"No policy works: no first stage serves all of {len(self.scenarios)} scenario(s).",
            "not_found": "No affine policy was found, although a policy may still exist.",
        }[self.status]
        return self._summarised(verdict, rule=self.slope)
