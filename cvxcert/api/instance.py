"""A problem and a set, read and checked against each other."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import entries_of
from cvxcert.api.decisions import columns_of, selection_of
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.attributes import integer_entries
from cvxcert.frontend.model import ReadProblem, check_problem, read_problem, unflatten
from cvxcert.frontend.redundancy import Redundancy, redundancy_of
from cvxcert.frontend.values import Duals, Scenario, Values, named
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Region
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.recourse.protocol import Optimum
from cvxcert.uncertainty.geometry import preimage
from cvxcert.uncertainty.sets.base import UncertaintySet
from cvxcert.uncertainty.sets.compile import check_set, region_of
from cvxcert.uncertainty.sets.protection import FORM, Guard, Protection, sparing, without_protection

HIDDEN_ROWS = re.compile(r"\.(aux|inner|helper)\d+")


@dataclass(frozen=True, eq=False)
class Instance:
    model: ReadProblem
    region: Region
    inner: InnerProblem  # the model's, with the fixed values put in and the first stage marked
    fixed_columns: Ints
    fixed_values: Floats
    protection: Protection = field(default_factory=Protection)  # by the first stage
    redundancy: Redundancy = field(default_factory=Redundancy)  # that ``lp`` is without

    def normalised(self, *, exact: bool = False) -> "Instance":
        """Without what the LP says twice. For a proof, a row must be implied in ``exact`` arithmetic."""
        if not self.inner.is_lp:
            return self
        model, shapes = self.model, [block.expression.shape for block in self.model.blocks]
        found = redundancy_of(model.inner.relaxation(), shapes, model.column_starts[len(model.variables)])
        found = Redundancy(found.steps) if exact else found
        return replace(self, inner=found.removed_from(self.inner), redundancy=found)

    @cached_property
    def lp(self) -> ParametricLP:
        """For what needs an LP. It refuses integer recourse and cones by name."""
        return self.model.as_lp(self.inner)

    @property
    def note(self) -> str:
        """For a printed result, since an integer Variable is easily left out of the first stage."""
        names = self.model.integers_in(self.inner)
        return f"The recourse is integer: {', '.join(names)} may change with the scenario." if names else ""

    def with_values(self, columns: Ints, values: Floats) -> "Instance":
        """Put in values for some columns: into the LP, and where they protect, into the set."""
        if not len(columns):
            return self
        return Instance(
            self.model,
            sparing(self.region, self.protection.spared_by(columns, values)),
            self.inner.with_values(columns, values),
            np.append(self.fixed_columns, columns),
            np.append(self.fixed_values, values),
            self.protection,
            self.redundancy,
        )

    def describe_unsolved(self, unsolved: list[tuple[Floats, Optimum]]) -> str:
        """Name the first of some scenarios that the solvers failed on."""
        (entries, optimum), others = unsolved[0], f", like {len(unsolved) - 1:,} more" * (len(unsolved) > 1)
        lower, upper = sorted([self.model.sign * optimum.lower + 0.0, self.model.sign * optimum.upper + 0.0])
        return (
            f"The scenario {self.scenario(entries)} is unsolved{others}: its value is between {lower:.10g} and "
            f"{upper:.10g}. {optimum.reason}"
        )

    def scenario(self, entries: Floats, causes: tuple[str, ...] = ()) -> Scenario:
        return Scenario(self.model.parameters, unflatten(self.model.parameters, entries), causes)

    def solution(self, point: Floats | None) -> Values | None:
        if point is None:
            return None
        entries = point.copy()
        entries[self.fixed_columns - 1] = self.fixed_values
        return Values(self.model.variables, unflatten(self.model.variables, entries))

    def duals(self, multipliers: Floats | None) -> Duals | None:
        """As CVXPY's ``dual_value``. Cones, and the rows that rewriting an atom brought in, have none."""
        if multipliers is None or self.inner.integer.any():
            return None
        multipliers = self.redundancy.multipliers_of(self.model.inner, multipliers)
        blocks, found = self.model.blocks[1:], dict[int, tuple[Any, str, Floats]]()
        for block, array in zip(blocks, unflatten([b.expression for b in blocks], multipliers), strict=True):
            if isinstance(block.source, cp.Constraint) and not (block.cone or HIDDEN_ROWS.search(block.name)):
                repeated = found[block.source.id][2] if block.source.id in found else 0.0
                found[block.source.id] = block.source, block.name, np.asarray(array + repeated)
        return Duals(found.values())


def read_model(problem: Any, parameters: Sequence[Any], earlier: ReadProblem | None = None) -> ReadProblem:
    if earlier is not None and list(map(id, earlier.parameters)) == list(map(id, parameters)):
        return earlier
    model = read_problem(problem, parameters)
    for parameter in parameters:
        if parameter.id not in model.leaves:
            namesake = any(leaf.name() == parameter.name() for leaf in model.leaves.values())
            hint = " The problem has another object of that name; pass that one." if namesake else ""
            raise SetError(
                f"Parameter {parameter.name()} is named as uncertain, but is not in the problem.{hint}"
            )
    return model


def read_fixed(problem: Any, parameters: Sequence[Any], fixed: Mapping[Any, Any] | None) -> ReadProblem:
    """For a question without a set: the model with the ``fixed`` values put in, whose columns are integer no more."""
    model = read_model(problem, parameters)
    columns, values = _fixed_columns(model, _checked_fixed(fixed))
    return replace(model, inner=model.inner.with_values(columns, values)) if len(columns) else model


def read_instance(
    problem: Any,
    uncertainty: UncertaintySet,
    fixed: Mapping[Any, Any] | None = None,
    first_stage: Sequence[Any] = (),
    model: ReadProblem | None = None,
) -> Instance:
    """``fixed`` and ``first_stage`` hold Variables and their slices. ``model`` is an earlier reading, if any."""
    check_problem(problem)
    check_set(uncertainty)
    given = _checked_fixed(fixed)
    decided = [*(item[0] for item in given), *(selection_of(key, "first_stage")[0] for key in first_stage)]
    plain, guards = without_protection(uncertainty, {v.id for v in [*problem.variables(), *decided]})
    region = region_of(plain)
    model = read_model(problem, uncertainty.parameters, model)

    # A fixed Variable that only protects need not be in the problem.
    outside = {guard.variable.id for guard in guards} - model.leaves.keys()
    columns, values = _fixed_columns(model, [item for item in given if item[0].id not in outside])
    none, inner = np.zeros(0, np.intp), with_first_stage(model, first_stage)
    spared, protection = _protection(model, inner, guards, given)
    instance = Instance(model, sparing(region, spared), inner, none, np.zeros(0), protection)
    return instance.with_values(columns, values)


def with_first_stage(model: ReadProblem, first_stage: Sequence[Any]) -> InnerProblem:
    chosen = np.concatenate([[], *(columns_of(model, key, "first_stage") for key in first_stage)])
    return replace(model.inner, first_stage=np.isin(np.arange(len(model.inner.integer)), chosen))


def _checked_fixed(fixed: Mapping[Any, Any] | None) -> list[tuple[Any, Ints, Floats]]:
    """Each Variable, the places of the entries that are fixed, and their values."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise UsageError(f"fixed must map Variables to their values, not be a {type(fixed).__name__}.")
    return [(*selection_of(key, "fixed"), _fixed_value(key, value)) for key, value in (fixed or {}).items()]


def _fixed_columns(model: ReadProblem, given: list[tuple[Any, Ints, Floats]]) -> tuple[Ints, Floats]:
    columns = np.concatenate(
        [np.zeros(0, np.intp), *(model.columns_of(v, "fixed")[at] for v, at, _ in given)]
    )
    values = np.concatenate([np.zeros(0), *(entries for _, _, entries in given)])
    if len(set(zip(columns.tolist(), values.tolist(), strict=True))) > len(set(columns.tolist())):
        raise UsageError("fixed gives one entry of a Variable two values.")
    return columns, values


def _fixed_value(decision: Any, value: Any) -> Floats:
    variable, places = selection_of(decision, "fixed")
    entries, whole = entries_of(decision, value), integer_entries(variable)[places]
    if (abs(entries - np.round(entries))[whole] > TOLERANCE).any():
        raise UsageError(f"Variable {variable.name()} is integer, but is fixed at a fractional value.")
    return np.where(whole, np.round(entries), entries)


def _protection(
    model: ReadProblem, inner: InnerProblem, guards: list[Guard], given: list[tuple[Any, Ints, Floats]]
) -> tuple[Ints, Protection]:
    """The entries that the ``given`` values protect, and those that the first stage may."""
    spared, entries, columns = ([np.zeros(0, np.intp)] for _ in range(3))
    for guard in guards:
        variable, known = guard.variable, np.full(guard.variable.size, np.nan)
        for _, places, values in (item for item in given if item[0].id == variable.id):
            known[places] = values
        is_open = np.isnan(known[guard.places])
        if not np.isin(known[guard.places][~is_open], (0, 1)).all():
            raise UsageError(
                f"Variable {variable.name()} is boolean, but is fixed at a value other than 0 or 1."
            )
        spared.append(guard.entries[known[guard.places] == 1])
        if is_open.any():
            is_inside = variable.id in model.leaves
            own = model.columns_of(variable, "first_stage")[guard.places[is_open]] if is_inside else None
            if own is None or not inner.first_stage[own].all():
                raise SetError(
                    f"The set depends on {variable.name()}, which is not decided beforehand. {FORM}"
                )
            entries.append(guard.entries[is_open])
            columns.append(own)
    return np.concatenate(spared), Protection(np.concatenate(entries), np.concatenate(columns))


def starts_in(instance: Instance, start: Any) -> Iterator[Floats]:
    """The coordinates, in the set, of each scenario that the user gave as ``start``."""
    starts = [start] if isinstance(start, Mapping) else start
    if not isinstance(starts, Iterable):
        raise UsageError(
            f"start must be a list of scenarios, such as [{{parameter: value}}], not {starts!r}."
        )
    for position, scenario in enumerate(starts):
        own = instance.model.parameters
        if isinstance(scenario, Scenario) and _nameless_shapes(scenario) == _nameless_shapes(own):
            scenario = dict(zip(own, scenario.values(), strict=True)) if own[0] not in scenario else scenario
        z = preimage(instance.region.joint, entries_in(scenario, own, "start"))
        if z is None:
            names = ", ".join(parameter.name() for parameter in instance.model.parameters)
            raise SetError(f"start[{position}] is not a scenario of the set over {names}.")
        yield z


def _nameless_shapes(parameters: Iterable[Any]) -> list[tuple[str, tuple[int, ...]]]:
    """What stays of Parameters when a model is built again, since CVXPY numbers those without a name afresh."""
    return [(p.name().replace(f"param{p.id}", ""), p.shape) for p in parameters]


def entries_in(scenario: Any, parameters: Sequence[Any], role: str) -> Floats:
    """Flatten ``{Parameter: value}``, which must name just these Parameters."""
    if not isinstance(scenario, Mapping):
        raise UsageError(
            f"{role} must hold mappings from Parameters to values, not {type(scenario).__name__}."
        )
    pairs = [(own_parameter(key, parameters), value) for key, value in scenario.items()]
    given = {getattr(key, "id", None): value for key, value in pairs}
    for parameter in parameters:
        if parameter.id not in given:
            raise UsageError(f"A scenario in {role} has no value for {parameter.name()}.")
    for key, _ in pairs:
        if all(getattr(key, "id", None) != parameter.id for parameter in parameters):
            raise UsageError(f"A scenario in {role} gives {key}, which is no uncertain Parameter here.")
    if len(given) < len(pairs):
        raise UsageError(f"A scenario in {role} gives a Parameter twice.")
    return np.concatenate([np.zeros(0), *(entries_of(p, given[p.id]) for p in parameters)])


def own_parameter(key: Any, parameters: Sequence[Any]) -> Any:
    """The one of ``parameters`` that a name, or a Parameter of an earlier build, stands for. Else ``key``."""
    if isinstance(key, cp.Parameter) and all(key is not parameter for parameter in parameters):
        return key if isinstance(own := named(parameters, key.name()), str) else own
    return named(parameters, key)
