"""The one way in which a set may depend on a decision: ``Binary(out, [out <= 1 - hardened])``."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.errors import ModelError, SetError
from cvxcert.frontend.attributes import declared_range, integer_entries
from cvxcert.frontend.copying import shown
from cvxcert.frontend.model import read_constraints
from cvxcert.model.arrays import Floats, Ints, constants_of, entry_rows
from cvxcert.model.region import Region
from cvxcert.uncertainty.arguments import SCALING
from cvxcert.uncertainty.geometry import maximise_linear
from cvxcert.uncertainty.sets.base import BaseSet, ProductSet, UncertaintySet
from cvxcert.uncertainty.sets.failures import Binary

FORM = (
    "A set can depend on a decision only as in Binary(out, [out <= 1 - hardened], at_most=k), where hardened "
    "is a boolean Variable in first_stage= or fixed=. Otherwise give the set helper Variables of its own. "
    f"{SCALING}"
)


def _nothing() -> Ints:
    return np.zeros(0, np.intp)


@dataclass(frozen=True, eq=False)
class Protection:
    """The Parameters' entry ``entries[i]`` stays 0 if the LP's column ``columns[i]`` is 1."""

    entries: Ints = field(default_factory=_nothing)
    columns: Ints = field(default_factory=_nothing)

    def __bool__(self) -> bool:
        return len(self.entries) > 0

    def spared_by(self, columns: Ints, values: Floats) -> Ints:
        return self.entries[np.isin(self.columns, columns[values > 0.5])]

    def against(self, scenario: Floats) -> Ints:
        """The columns of which any one rules out this scenario."""
        return np.unique(self.columns[scenario[self.entries] > 0.5])


@dataclass(frozen=True, eq=False)
class Guard:
    """Entry ``entries[i]`` of the set's Parameters stays 0 if entry ``places[i]`` of ``variable`` is 1."""

    variable: Any
    places: Ints
    entries: Ints


def without_protection(
    uncertainty: UncertaintySet, decisions: Collection[int]
) -> tuple[UncertaintySet, list[Guard]]:
    """The set where nothing is protected, and what protects. ``decisions`` are the ids of Variables."""
    factors, guards, start = [], [], 0
    for factor in uncertainty._factors():
        if (decision := next((v for v in factor._helpers() if v.id in decisions), None)) is not None:
            if not isinstance(factor, Binary):
                raise SetError(
                    f"{factor._title()} has a constraint on {decision.name()}, a Variable of the problem. {FORM}"
                )
            plain = []
            for constraint in factor.constraints:
                if any(v.id in decisions for v in constraint.variables()):
                    guards += _guards_in(factor, constraint, decisions, start)
                else:
                    plain.append(constraint)
            factor = replace(factor, constraints=plain)
        factors.append(factor)
        start += sum(parameter.size for parameter in factor.parameters)
    is_changed = guards or factors != list(uncertainty._factors())
    return ProductSet(tuple(factors)) if is_changed else uncertainty, guards


def _guards_in(factor: BaseSet, constraint: Any, decisions: Collection[int], start: int) -> list[Guard]:
    """Each row must be a multiple of ``1 - out[i] - hardened[j] >= 0``, or of ``1 - out[i] >= 0``."""
    refusal = SetError(f"{factor._title()} has the constraint {shown(constraint)} on a decision. {FORM}")
    try:
        model = read_constraints([constraint], factor.parameters)
    except ModelError:
        raise refusal from None
    is_own = np.repeat([block.source is constraint for block in model.blocks], [b.size for b in model.blocks])
    rows, size = model.inner.tensor.at(np.zeros(0))[is_own], sum(p.size for p in factor.parameters)
    constant, out, guarding = constants_of(rows), rows[:, 1 : size + 1], rows[:, size + 1 :]
    is_protection = (
        not model.inner.equality[is_own].any()
        and (constant > 0).all()
        and (np.diff(out.indptr) == 1).all()
        and (np.diff(guarding.indptr) <= 1).all()
        and all((part.data == -constant[entry_rows(part)]).all() for part in (out, guarding))
    )
    if not is_protection:
        raise refusal
    entries, columns, guards = start + out.indices[entry_rows(guarding)], guarding.indices + size + 1, []
    for variable in (v for v in constraint.variables() if v.id in decisions):
        places = columns - model.columns_of(variable, "the set")[0]
        mine = (places >= 0) & (places < variable.size)
        lower, upper = declared_range(variable)
        if not (integer_entries(variable) & (lower >= 0) & (upper <= 1))[places[mine]].all():
            raise SetError(f"{factor._title()} depends on {variable.name()}, which is not boolean. {FORM}")
        guards.append(Guard(variable, places[mine].astype(np.intp), entries[mine].astype(np.intp)))
    if sum(len(guard.places) for guard in guards) < len(columns):
        raise refusal
    return guards


def sparing(region: Region, entries: Ints) -> Region:
    """The part of ``region`` in which these entries of its Binary sets are 0."""
    is_spared = np.isin(np.arange(region.joint.image.shape[0]), entries)
    for index, marks in enumerate(region.entries_by_block(is_spared)):
        block = region.blocks[index]
        if not marks.any():
            continue
        is_used = np.isin(np.arange(block.size + 1), block.image[marks].indices)
        rest = block.without(is_used[1:], np.zeros(block.size))
        is_empty = not rest.contains(rest.lower) and maximise_linear(rest, 0 * rest.lower, Settings()) is None
        if is_used[0] or is_empty:
            raise SetError(
                "A design protects so many entries that the set is empty, and it would hold for no reason. "
                "Write at_most= in place of exactly=, or limit what may be protected."
            )
        region = region.with_block(index, rest)
    return region
