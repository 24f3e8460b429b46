"""Keep the prover within its budget of work, and its proof within the size of a file."""

from collections.abc import Mapping
from dataclasses import dataclass

from cvxcert.checker.format.content import Value
from cvxcert.checker.format.packing import Packed
from cvxcert.checker.limits import MAX_BYTES, MAX_VALUES, OperationMeter
from cvxcert.checker.rational.affine import require
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge, work_done
from cvxcert.errors import TimeLimitError


@dataclass(kw_only=True)
class BudgetMeter(OperationMeter):
    """The checker's meter, which here also charges its operations as work, and keeps the limits of ``settings``."""

    settings: Settings
    uncharged: int = 0

    def spend(self, work: int) -> None:
        super().spend(work)
        self.uncharged += work + 4
        if self.uncharged > 10_000:
            charge(4e-7 * self.uncharged)
            self.uncharged = 0
            self.settings.raise_if_expired()


class ProofForecast:
    """Gives up early on ``count`` items whose solutions would not fit in a file, or in the budget."""

    def __init__(self, count: int, settings: Settings) -> None:
        self._count, self._settings = count, settings
        self._done = self._values = self._bytes = 0
        self._began = 0.0

    def note(self, items: int, *solutions: Mapping[int, Value]) -> None:
        """So many more items are done, and have added these solutions."""
        self._began = self._began if self._done else work_done()  # the first includes the set-up
        self._done += items
        for solution in solutions:
            self._values += len(solution)
            if not isinstance(solution, Packed):
                ratios = (y.as_integer_ratio() for y in solution.values())
                self._bytes += sum(10 + (p.bit_length() + q.bit_length()) // 3 for p, q in ratios)
        self._settings.raise_if_expired()
        scale = self._count / self._done if self._done**2 > 4 * self._count else 1.0
        if self._began + scale * (work_done() - self._began) > self._settings.work_end:
            raise TimeLimitError("The proof would take more work than its budget.")
        scale = max(1.0, scale / 2)  # later scenarios may share their solutions more often
        values = round(self._values * self._count / self._done)
        require(
            scale * self._values <= MAX_VALUES,
            f"the solutions of its {self._count:,} scenarios have about {values:,} values, "
            f"over the limit of {MAX_VALUES:,}",
        )
        fits = scale * self._bytes <= MAX_BYTES
        require(fits, f"its exact solutions would take over {MAX_BYTES >> 20} MiB")
