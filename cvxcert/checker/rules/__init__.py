"""Rewrites of an LP that keep its optimum in every scenario, infeasible and unbounded ones included.

Only ``merge`` and ``implied`` could raise it, with a poor witness, and a bound would then hold all the more.

A rule is a function ``(lp, domain, witness) -> lp`` in exact arithmetic. It checks its own conditions
and raises ``Unproved`` if one fails, so the search and the checker run the same code and trust no witness.
A cut on the dual is a new column of the LP. Nothing here calls a solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cvxcert.checker.rational.affine import Witness
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rules import box, ceiling, detour, least, reshape, sign, slopes, supply

RULES: dict[str, Callable[[ExactLP, Domain, Witness], ExactLP]] = {
    "pivot": reshape.pivot,
    "slack": reshape.slack,
    "nonneg": reshape.nonneg,
    "split": reshape.split,
    "separate": reshape.separate,
    "drop": reshape.drop,
    "close": reshape.close,
    "sign": sign.apply,
    "box": box.apply,
    "supply": supply.apply,
    "detour": detour.apply,
    "ceiling": ceiling.apply,
    "least": least.apply,
    "substitute": reshape.substitute,
    "lift": slopes.lift,
    "absorb": slopes.absorb,
    "merge": reshape.merge,
    "implied": reshape.implied,
}


@dataclass(frozen=True, eq=False)
class Step:
    """A rule of ``RULES``, or another step that the checker knows.

    For ``"feasible"``, ``proof`` bounds ``elastic(lp, witness)`` by 0.
    """

    rule: str
    witness: Witness
    proof: Any = None  # the search's evidence, or the proof that a certificate makes of it
