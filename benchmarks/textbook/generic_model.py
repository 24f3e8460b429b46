"""A CVXPY problem as matrices that are affine in the binaries of its set."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from benchmarks.textbook.generic_sets import Binaries, CannotStateError, binaries_of


@dataclass(frozen=True, eq=False)
class Affine:
    base: np.ndarray
    moves: sp.csr_array

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.base + self.moves @ z

    @cached_property
    def is_moving(self) -> np.ndarray:
        return abs(self.moves).sum(axis=1) > 0


@dataclass(frozen=True, eq=False)
class Matrices:
    """`min cost(z) @ v + offset(z)`, with `A(z) @ v <= side(z)` and `lower <= v <= upper`.

    `A[row[e], column[e]]` is `entries(z)[e]`. The problem's own objective is `sign` times this one.
    """

    binaries: Binaries
    sign: int
    cost: Affine
    offset: Affine
    side: Affine
    entries: Affine
    row: np.ndarray
    column: np.ndarray
    is_equality: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    is_first: np.ndarray  # by column: decided before the scenario is known
    probing_seconds: float  # spent on finding the moves, which a program written by hand would know

    def matrix(self, z: np.ndarray) -> sp.csr_array:
        shape = len(self.is_equality), len(self.lower)
        return sp.csr_array((self.entries.at(z), (self.row, self.column)), shape=shape)

    def sides(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side = self.side.at(z)
        return np.where(self.is_equality, side, -np.inf), side

    @property
    def has_fixed_recourse(self) -> bool:
        return not (self.entries.is_moving & ~self.is_first[self.column]).any()

    @property
    def binaries_suffice(self) -> bool:
        """Over a continuous set, the worst is at a vertex if the optimum is convex in the scenario."""
        is_convex = self.has_fixed_recourse and not (self.cost.is_moving & ~self.is_first).any()
        return is_convex or not self.binaries.is_continuous


def read(
    problem: cp.Problem, uncertainty: cc.UncertaintySet, first_stage: Sequence[cp.Variable] = ()
) -> Matrices:
    """Compile the problem at z = 0, and again with each binary at 1."""
    binaries = binaries_of(uncertainty)

    def compiled(z: np.ndarray) -> tuple[dict, list[sp.coo_array]]:
        binaries.assign(z)
        data, _, inverse = problem.get_problem_data(cp.HIGHS)
        vectors = data["c"], [inverse[-1]["offset"]], data["b"]
        flat = [sp.coo_array(np.reshape(vector, (-1, 1))) for vector in vectors]
        matrix = sp.coo_array(data["A"])
        position = matrix.row.astype(np.int64) * matrix.shape[1] + matrix.col
        return data, [
            *flat,
            sp.coo_array((matrix.data.copy(), (position, 0 * position)), (np.prod(matrix.shape), 1)),
        ]

    data, base = compiled(np.zeros(binaries.size))
    (rows, columns), start_of = data["A"].shape, data["param_prob"].var_id_to_col
    lower, upper = _bounds(data)
    began, changes, probed = time.perf_counter(), [[] for _ in base], {}
    for k in range(binaries.size):
        move = binaries.moves[:, [k]]
        move.eliminate_zeros()
        length = move.data[0] if move.nnz else 1.0
        direction = move.indices.tobytes(), (move.data / length).tobytes()
        if direction not in probed:  # a rise and a fall of one entry share a compilation
            moved, parts = compiled(1.0 * (np.arange(binaries.size) == k))
            if not np.array_equal(_bounds(moved), (lower, upper)):
                raise CannotStateError("a Variable's bounds are uncertain")
            probed[direction] = length, list(map(_difference, parts, base))
        probed_length, differences = probed[direction]
        for found, (where, change) in zip(changes, differences, strict=True):
            found.append((where, change * (length / probed_length)))
    for k, variable, at in binaries.protected:
        # The side moves by `step * z * (1 - x)`, so the product goes to the column of x.
        if variable.ndim > 1 or any(len(changes[part][k][0]) for part in (0, 1, 3)):
            raise CannotStateError("a protected entry does more than move a side")
        moved_rows, step = changes[2][k]
        changes[3][k] = moved_rows * columns + start_of[variable.id] + at, step
    probing_seconds = time.perf_counter() - began

    positions = np.unique(np.concatenate([base[3].row, *(where for where, _ in changes[3])]))
    kept = [np.arange(columns), np.arange(1), np.arange(rows), positions]
    affine = [_affine(*arguments) for arguments in zip(kept, base, changes, strict=True)]
    is_first = np.zeros(columns, bool)
    for variable in first_stage:
        is_first[start_of[variable.id] :][: variable.size] = True
    is_boolean = np.isin(np.arange(columns), data["bool_vars_idx"])
    return Matrices(
        binaries,
        1 if isinstance(problem.objective, cp.Minimize) else -1,
        *affine,
        *np.divmod(positions, columns),
        is_equality=np.arange(rows) < data["dims"].zero,
        lower=np.where(is_boolean, lower.clip(min=0), lower),
        upper=np.where(is_boolean, upper.clip(max=1), upper),
        is_integer=is_boolean | np.isin(np.arange(columns), data["int_vars_idx"]),
        is_first=is_first,
        probing_seconds=probing_seconds,
    )


def _bounds(data: dict) -> tuple[np.ndarray, ...]:
    ends = (data["lower_bounds"], -np.inf), (data["upper_bounds"], np.inf)
    return tuple(np.full(len(data["c"]), none) if given is None else given.copy() for given, none in ends)


def _difference(after: sp.coo_array, before: sp.coo_array) -> tuple[np.ndarray, np.ndarray]:
    """Where two sparse columns differ, and by how much."""
    where, index = np.unique(np.r_[after.row, before.row].astype(np.int64), return_inverse=True)
    change = np.bincount(index, np.r_[after.data, -before.data], len(where))
    return where[change != 0], change[change != 0]


def _affine(kept: np.ndarray, base: sp.coo_array, changes: list[tuple[np.ndarray, np.ndarray]]) -> Affine:
    where, values = map(np.concatenate, zip(*changes, strict=True))
    binary = np.repeat(np.arange(len(changes)), [len(change) for _, change in changes])
    moves = sp.csr_array((values, (np.searchsorted(kept, where), binary)), (len(kept), len(changes)), float)
    return Affine(1.0 * np.bincount(np.searchsorted(kept, base.row), base.data, len(kept)), moves)
