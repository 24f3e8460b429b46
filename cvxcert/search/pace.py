"""How long a method will need, at the pace at which it has lately closed its share of the work."""

import math
from collections import deque
from dataclasses import dataclass, field


@dataclass(eq=False)
class Pace:
    """``spent`` is the method's own seconds, and ``left`` the work that it has left, in any unit."""

    left: float
    spent: float = 0.0
    _marks: deque[tuple[float, float]] = field(default_factory=deque)

    def note(self, seconds: float, left: float) -> None:
        self._marks.append((self.spent, self.left))
        self.spent, self.left = self.spent + seconds, left
        while len(self._marks) > 1 and self._marks[1][0] <= self.spent / 2:
            self._marks.popleft()

    def needed(self) -> float:
        """Seconds to the end, at the pace of the later half of its time."""
        if self.left <= 0:
            return 0.0
        spent, left = self._marks[0] if self._marks else (self.spent, self.left)
        return (
            (self.spent - spent) * min(self.left / (left - self.left), 1e200)
            if left > self.left
            else math.inf
        )
