"""A bound, with the part of the set that it holds on, what it rests on, and its evidence."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from cvxcert.engine.parts import WHOLE, Part, Split

Basis = Literal["proof", "numerical", "assumed"]


@dataclass(frozen=True)
class Empty:
    """The part holds no scenario."""


@dataclass(frozen=True, eq=False)
class TreeEvidence:
    """A tree in preorder: each split is followed by its lower half and then its upper half.

    A leaf is the evidence of its bound, or ``None`` if it has none. ``context`` is what that evidence refers to,
    such as the relaxation that its multipliers are of. ``corners`` is set if the tree is over the vertices of a
    continuous set.
    """

    nodes: tuple[Any, ...]
    context: Any = None
    corners: Any = None


@dataclass(frozen=True, eq=False, slots=True)
class Bound:
    """No scenario of ``part`` has a value above ``value``.

    ``basis`` is ``"proof"`` only if ``evidence`` can be made into a certificate. ``split`` is how the method
    that found the bound would divide the part to improve it.
    """

    value: float
    method: str
    basis: Basis = "numerical"
    evidence: Any = None
    part: Part = WHOLE
    split: Split | None = None


NO_BOUND = Bound(math.inf, "")


def empty(part: Part) -> Bound:
    return Bound(-math.inf, "empty", "proof", Empty(), part)
