"""An LP in exact rational numbers, which rules rewrite."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cvxcert.checker.rational.affine import Affine, scaled, sum_affine
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.numbers import to_rational
from cvxcert.model.lp import ParametricLP
from cvxcert.model.tensor import Tensor


@dataclass
class ExactLP:
    """Minimise row 0 subject to the other rows being ``>= 0`` or ``== 0``. Column 0 holds the constants.

    Rows and columns keep their numbers for good, and new ones take the next. A rule edits a ``copy``.
    """

    rows: dict[int, dict[int, Affine]]
    columns: dict[int, dict[int, Affine]]  # the same entries, the other way round
    row_names: list[str]
    column_names: list[str]
    equalities: set[int] = field(default_factory=set)
    nonneg: set[int] = field(default_factory=set)
    first_stage: set[int] = field(default_factory=set)  # rules must hold for every value of these
    feasible: bool = False  # it has been proved that every scenario has a solution

    @staticmethod
    def blank(row_names: Sequence[str], column_names: Sequence[str]) -> "ExactLP":
        rows, columns = range(len(row_names)), range(len(column_names))
        return ExactLP({i: {} for i in rows}, {j: {} for j in columns}, list(row_names), list(column_names))

    @staticmethod
    def of(lp: ParametricLP, image: Sequence[Affine]) -> "ExactLP":
        """Convert ``lp``, whose coordinate ``k`` is the function ``image[k]`` of the new ones."""
        result, t = ExactLP.blank(lp.row_names, lp.column_names), lp.tensor
        entries = zip(t.row.tolist(), t.column.tolist(), t.coordinate.tolist(), t.value.tolist(), strict=True)
        result.fill((i, j, scaled(image[k], to_rational(value))) for i, j, k, value in entries)
        result.equalities = set(np.flatnonzero(lp.equality).tolist())
        result.nonneg = set(np.flatnonzero(lp.nonneg).tolist())
        result.first_stage = set(np.flatnonzero(lp.first_stage).tolist())
        return result

    def fill(self, terms: Iterable[tuple[int, int, Affine]]) -> None:
        """Set each entry to the sum of its terms."""
        first: dict[tuple[int, int], Affine] = {}
        several: dict[tuple[int, int], list[Affine]] = {}
        for i, j, f in terms:
            tick()
            if (place := (i, j)) in first:
                several.setdefault(place, [first[place]]).append(f)
            else:
                first[place] = f
        for place, f in first.items():
            self.put(*place, sum_affine(several[place]) if place in several else f)

    def copy(self) -> "ExactLP":
        tick(len(self.rows) // 8)
        return ExactLP(
            {i: row.copy() for i, row in self.rows.items()},
            {j: column.copy() for j, column in self.columns.items()},
            list(self.row_names),
            list(self.column_names),
            set(self.equalities),
            set(self.nonneg),
            set(self.first_stage),
            self.feasible,
        )

    def spend(self, work: int) -> None:
        """Count operations that change no entry."""
        tick(work)

    def is_recourse(self, j: int) -> bool:
        return j != 0 and j in self.columns and j not in self.first_stage

    def is_inequality(self, i: int) -> bool:
        return i != 0 and i in self.rows and i not in self.equalities

    def recourse_in(self, i: int) -> list[int]:
        tick(1 + len(self.rows[i]) // 8)
        return [j for j in self.rows[i] if j and j not in self.first_stage]

    def constraints_of(self, j: int) -> list[int]:
        tick(1 + len(self.columns[j]) // 8)
        return [i for i in self.columns[j] if i]

    def coordinates_in(self, i: int) -> list[int]:
        return sorted({k for f in self.rows[i].values() for k in f} - {0})

    def entry(self, i: int, j: int) -> Affine:
        return self.rows[i].get(j, {})

    def put(self, i: int, j: int, f: Affine) -> None:
        tick()
        if f:
            self.rows[i][j] = self.columns[j][i] = f
        elif j in self.rows[i]:
            del self.rows[i][j], self.columns[j][i]

    def add(self, i: int, j: int, f: Affine) -> None:
        self.put(i, j, sum_affine([self.rows[i][j], f]) if j in self.rows[i] else f)

    def new_column(self, name: str, entries: dict[int, Affine]) -> int:
        """Add a column that is ``>= 0``."""
        j = len(self.column_names)
        self.column_names.append(name)
        self.columns[j] = {}
        self.nonneg.add(j)
        for i, f in entries.items():
            self.put(i, j, f)
        return j

    def new_row(self, name: str, entries: dict[int, Affine]) -> int:
        """Add a row that is ``>= 0``."""
        i = len(self.row_names)
        self.row_names.append(name)
        self.rows[i] = {}
        for j, f in entries.items():
            self.put(i, j, f)
        return i

    def remove_row(self, i: int) -> None:
        tick()
        for j in self.rows.pop(i):
            del self.columns[j][i]
        self.equalities.discard(i)

    def remove_column(self, j: int) -> None:
        for i in self.columns.pop(j):
            del self.rows[i][j]
        self.nonneg.discard(j)
        self.first_stage.discard(j)

    def rounded(self, coordinates: int) -> ParametricLP:
        """The LP in floats, with its rows and columns in order and without gaps."""
        place = {j: position for position, j in enumerate(self.columns)}
        # A flat list of numbers, since a tuple for each entry would keep the garbage collector busy.
        entries = [
            number
            for position, row in enumerate(self.rows.values())
            for j, f in row.items()
            for k, value in f.items()
            for number in (position, place[j], k, value.numerator / value.denominator)
        ]
        i, j, k, values = np.array(entries, float).reshape((-1, 4)).T
        return ParametricLP(
            tensor=Tensor.of(i, j, k, values, (len(self.rows), len(self.columns), coordinates + 1)),
            equality=np.array([i in self.equalities for i in self.rows]),
            nonneg=np.array([j in self.nonneg for j in self.columns]),
            first_stage=np.array([j in self.first_stage for j in self.columns]),
            row_names=tuple(self.row_names[i] for i in self.rows),
            column_names=tuple(self.column_names[j] for j in self.columns),
        )
