"""Parts of a set: what a chain of splits leaves of it."""

from dataclasses import dataclass
from typing import Any, Literal

from cvxcert.model.arrays import Floats
from cvxcert.model.branching import propagate
from cvxcert.model.region import Polytope, Region


@dataclass(frozen=True, slots=True)
class Split:
    """One variable is at most ``below`` in the lower half, and at least ``above`` in the upper half.

    ``index`` counts the set's coordinates from 0, or the dual variables by their rows of the LP.
    """

    on: Literal["coordinate", "dual"]
    index: int
    below: float = 0.0
    above: float = 1.0


Decision = tuple[Split, bool]  # a split, and whether its upper half was taken


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class Part:
    """The whole set, or one half of ``parent``. Parts share their ancestors, so a deep tree stays small."""

    parent: "Part | None" = None
    decision: Decision | None = None
    depth: int = 0

    def half(self, split: Split, is_upper: bool) -> "Part":
        return Part(self, (split, is_upper), self.depth + 1)

    def decisions(self) -> list[Decision]:
        """From the root down."""
        found, part = [], self
        while part.parent is not None and part.decision is not None:
            found.append(part.decision)
            part = part.parent
        return found[::-1]

    def narrow(self, on: str, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds of the coordinates, or of the dual variables, within this part."""
        lower, upper = lower.copy(), upper.copy()
        for split, is_upper in self.decisions():
            if split.on == on and is_upper:
                lower[split.index] = max(lower[split.index], split.above)
            elif split.on == on:
                upper[split.index] = min(upper[split.index], split.below)
        return lower, upper

    def bounds_in(self, polytope: Polytope) -> tuple[Floats, Floats] | None:
        """The coordinates' bounds, with the binaries that single rows then force. ``None`` if the part is empty."""
        lower, upper = self.narrow("coordinate", polytope.lower, polytope.upper)
        return None if (lower > upper).any() else propagate(polytope, lower, upper)

    def of(self, region: Region) -> Region | None:
        bounds = self.bounds_in(region.joint)
        return None if bounds is None else region.within(*bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        return _part_after, (self.decisions(),)  # a long chain would pass the limit on recursion


def _part_after(decisions: list[Decision]) -> Part:
    part = WHOLE
    for decision in decisions:
        part = part.half(*decision)
    return part


WHOLE = Part()
