"""Replace a continuous set by a discrete one that holds its vertices, where vertices are enough."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, sparse, stack
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope, Region, point_list
from cvxcert.rational.domain import Domain
from cvxcert.rational.vertices import extreme_points
from cvxcert.solvers.settings import Settings

QUICK, PATIENT = 100_000, 20_000_000  # steps that listing the vertices of a general polytope may take


class _TooMany(Exception):
    pass


def vertex_reformulation(
    lp: ParametricLP, region: Region, wanted: Bools, effort: int, settings: Settings
) -> Region:
    """Make discrete each block that has ``wanted`` entries and in which the optimum is convex."""
    convex, wanted_by = region.entries_by_block(lp.only_in_constants()), region.entries_by_block(wanted)
    for index, block in enumerate(region.blocks):
        moves = np.diff(block.image[:, 1:].indptr) > 0
        if not block.is_discrete and convex[index][moves].all() and wanted_by[index][moves].any():
            region = region.with_block(
                index, _binary_form(block) or _vertices(block, effort, settings) or block
            )
    return region


def _binary_form(block: Polytope) -> Polytope | None:
    """The vertices of a box with separate budgets: corners, with at most one entry of a budget part way."""
    if block.is_point_list:
        return replace(block, binary=np.ones(block.size, bool))
    size, every = block.size, np.arange(block.size)
    widths = np.r_[1.0, block.lower, block.upper - block.lower]
    to_unit = sparse(
        np.r_[0, every + 1, every + 1], np.r_[0, 0 * every, every + 1], widths, (size + 1, size + 1)
    )
    rows = (block.rows @ to_unit).toarray() if block.rows.shape[0] <= size else None
    if block.binary.any() or rows is None or ((rows[:, 1:] != 0).sum(axis=0) > 1).any():
        return None

    fraction, counts, equality = np.zeros(size), [], []
    for row, is_equality in zip(rows, block.equality, strict=True):
        members = row[1:] != 0
        slopes = row[1:][members]
        if not members.any():
            continue
        if (slopes != slopes[0]).any() or (slopes[0] > 0 and not is_equality):
            return None
        whole, fraction[members] = divmod(-row[0] / slopes[0], 1.0)
        counts.append(np.r_[whole, -1.0 * members, np.zeros(size)])
        equality.append(is_equality)
        if fraction[members].any():
            counts.append(np.r_[1.0, np.zeros(size), -1.0 * members])
            equality.append(is_equality)

    partial = np.flatnonzero(fraction)
    kept, extra = np.r_[0, every + 1, size + 1 + partial], np.arange(len(partial))
    shape = (len(partial), len(kept))
    either = sparse(
        np.tile(extra, 3),
        np.r_[0 * extra, partial + 1, size + 1 + extra],
        np.repeat([1, -1, -1], len(extra)),
        shape,
    )
    image = block.image @ to_unit
    total = len(kept) - 1
    return Polytope(
        lower=np.zeros(total),
        upper=np.ones(total),
        binary=np.ones(total, bool),
        rows=stack([sp.csr_array(np.reshape(counts, (-1, 2 * size + 1))[:, kept]), either]),
        equality=np.r_[np.array(equality, bool), np.zeros(len(partial), bool)],
        image=sp.csr_array(
            sp.hstack([image, image[:, partial + 1].multiply(fraction[partial])], format="csr")
        ),
        names=(*block.names, *(f"{block.names[k]}.part" for k in partial)),
        row_names=tuple(f"corner{r}" for r in range(len(counts) + len(partial))),
        cause=np.zeros(total, bool),
    )


def _vertices(block: Polytope, effort: int, settings: Settings) -> Polytope | None:
    def spend(steps: int) -> None:
        nonlocal effort
        effort -= steps
        if effort < 0 or settings.expired():
            raise _TooMany

    points = []
    try:
        for point in extreme_points(Domain.of(block), (np.flatnonzero(block.binary) + 1).tolist(), spend):
            spend(len(point))
            points.append([float(value) for value in point[1:]])
    except _TooMany:
        return None
    if not points:  # only rounding keeps the set from being empty
        return None
    return point_list(np.unique(block.scenario(np.array(points)), axis=0), "vertex", binary=True)
