"""The families of the wide benchmark at two sizes each, with values that were found without cvxcert."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import cvxcert as cc
from benchmarks.families import designs, networks, operations
from benchmarks.textbook import generic
from benchmarks.textbook.generic_model import Matrices


@dataclass(frozen=True)
class Size:
    arguments: tuple[float, ...]
    value: float


@dataclass(frozen=True)
class Family:
    model: Callable[..., tuple[Any, ...]]
    source: generic.Method  # of the values
    small: Size
    large: Size
    is_aside: bool = False  # not to be run while tuning
    has_binary_vertices: bool = False  # of its Polyhedron, which the textbook cannot know
    model_for_source: Callable[..., tuple[Any, ...]] | None = None  # another spelling, which suits it better
    by_rsome: Callable[..., float] | None = None

    def for_source(self, size: Size) -> tuple[Any, ...]:
        return self.model_for_source(*size.arguments) if self.model_for_source else self.for_textbook(size)

    def for_textbook(self, size: Size) -> tuple[Any, ...]:
        question = self.model(*size.arguments)
        if self.has_binary_vertices:
            return question[0], cc.Binary(question[1].p, question[1].constraints)
        return question


def _priced(limit: float) -> generic.Method:
    """The dual MILP, with the limit on prices that the model's docstring derives."""
    return partial(generic.milp, price_limit=limit)


def _tightest_corner(model: Matrices, time_limit: float) -> generic.Found:
    """Where `v >= 0` and each binary moves one entry of an inequality, the largest entries are the worst."""
    corner = 1.0 * (model.entries.moves.sum(axis=0) > 0)
    value, _ = next(generic.values(model, [corner]))
    return generic.Found(value, value, corner)


def _multicover(model: Matrices, time_limit: float) -> generic.Found:
    """A district is safe from k busy stations just if k more stations reach it."""
    side = replace(model.side, base=model.side.base - model.binaries.limits[0])
    return generic.extensive(replace(model, side=side), time_limit, [np.zeros(model.binaries.size)])


WORST_CASES = {
    "commodities": Family(
        networks.commodities, _priced(1), Size((12, 24, 3, 3), 67), Size((48, 130, 8, 8), 247)
    ),
    "matching": Family(
        networks.matching,
        generic.milp,
        Size((8, 3, 2), 519),
        Size((30, 4, 4), 2013),
        model_for_source=partial(networks.matching, in_costs=True),
        is_aside=True,
    ),
    "water": Family(
        networks.water, _priced(1), Size((16, 24, 4, 2), 179.550794), Size((60, 90, 8, 3), 1032.63952)
    ),
    "evacuation": Family(
        networks.evacuation,
        generic.loop,
        Size((10, 16, 6, 2), 1831),
        Size((36, 60, 15, 2), 18179),
        is_aside=True,
    ),
    "appointments": Family(
        operations.appointments, generic.milp, Size((8, 2.5), 129.587813), Size((40, 8.5), 1186.46806)
    ),
    "flexibility": Family(
        operations.flexibility,
        _priced(10),
        Size((6, 2, 1), 3179.7006),
        Size((40, 8, 3), 23290.2092),
        is_aside=True,
    ),
    "backlogs": Family(
        operations.backlogs,
        generic.milp,
        Size((2, 6), 1003.11743),
        Size((3, 16), 1761.72148),
        has_binary_vertices=True,
    ),
    "reservoirs": Family(
        operations.reservoirs,
        generic.milp,
        Size((2, 6, 2), 11822.0108),
        Size((5, 12, 3), 145302.898),
        is_aside=True,
    ),
    "blending": Family(
        operations.blending, _tightest_corner, Size((5, 1, 1), 168.279727), Size((60, 20, 5), 158.56249)
    ),
    "cash_flows": Family(
        operations.cash_flows,
        generic.loop,
        Size((10, 8, 50), 8507402.36),
        Size((150, 40, 2000), 32441288.2),
        is_aside=True,
    ),
}
DESIGNS = {
    "relief": Family(designs.relief, generic.ccg, Size((4, 8, 6), 13229.612), Size((15, 30, 51), 45882.9539)),
    "cover": Family(
        designs.cover,
        _multicover,
        Size((15, 20, 1), 45),
        Size((100, 300, 2), 572),
        is_aside=True,
        by_rsome=designs.cover_by_rsome,
    ),
    "reservation": Family(
        designs.reservation,
        generic.ccg,
        Size((4, 8, 2), 5208.86938),
        Size((8, 20, 4), 9882.59853),
        is_aside=True,
    ),
    "production": Family(
        designs.production,
        generic.counterpart,
        Size((2, 12, 1), 5624.31404),
        Size((30, 200, 5.5), 81588.7557),
        by_rsome=designs.production_by_rsome,
    ),
    "fortification": Family(
        designs.fortification,
        partial(generic.ccg, short_list=3000),
        Size((10, 16, 2, 3), 38.9333845),
        Size((40, 64, 2, 10), 1214.41284),
        is_aside=True,
    ),
}
FAMILIES = WORST_CASES | DESIGNS
