"""Replace a continuous set by a discrete one that holds its vertices, where vertices are enough."""

from dataclasses import replace

import numpy as np

from cvxcert.checker.rational.clock import interruptible
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.vertices import extreme_points
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Bools
from cvxcert.model.lp import ParametricRows
from cvxcert.model.region import Polytope, Region, point_list
from cvxcert.uncertainty.vertices.binary_form import binary_form

QUICK, THOROUGH = 100_000, 20_000_000  # steps that listing the vertices of a general polytope may take


class _TooMany(Exception):
    pass


def vertex_reformulation(
    lp: ParametricRows, region: Region, wanted: Bools, effort: int, settings: Settings
) -> Region:
    """Make discrete each block that has ``wanted`` entries and in which the optimum is convex."""
    convex, wanted_by = region.entries_by_block(lp.only_in_constants()), region.entries_by_block(wanted)
    for index, block in enumerate(region.blocks):
        moves = np.diff(block.image[:, 1:].indptr) > 0
        if not block.is_discrete and convex[index][moves].all() and wanted_by[index][moves].any():
            region = region.with_block(index, _discrete_form(block, effort, settings))
    return region


def _discrete_form(block: Polytope, effort: int, settings: Settings) -> Polytope:
    """The block's vertices, or the block itself if they are too many for ``effort`` or for the time left."""
    if block.balls:
        return block
    if block.is_point_list:
        return replace(block, binary=np.ones(block.size, bool))
    with interruptible(settings.expired):
        return binary_form(block) or _vertices(block, effort, settings) or block
    return block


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
