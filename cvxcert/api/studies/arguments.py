"""The arguments that studies share: the options of ``certify``, and the labels of entries."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

import cvxpy as cp

from cvxcert.api.certify import Certifier, certify
from cvxcert.api.instance import Instance, starts_in
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.copying import shown
from cvxcert.frontend.model import entry_names, parameters_in
from cvxcert.model.arrays import Floats

_SEARCH = ("method", "products", "tighten", "proof", "assume", "executor")
LIMITS = ("solver", "solver_options", "time_limit", "work_limit", "tolerance", "verbose", "max_size")


def with_defaults(options: Mapping[str, Any], of: Any, refused: Collection[str] = ()) -> dict[str, Any]:
    """All the options of the function ``of``."""
    if unknown := [name for name in options if name in refused or name not in of.__kwdefaults__]:
        known = ", ".join(name for name in of.__kwdefaults__ if name not in refused)
        raise UsageError(f"This study has no option {unknown[0]}=. It takes {known}.")
    return {**of.__kwdefaults__, **options}


def certifier_of(options: Mapping[str, Any], refused: Collection[str] = ()) -> Certifier:
    given = with_defaults(options, certify, refused)
    return Certifier.of(*(given[name] for name in (*_SEARCH, *LIMITS)))


def starts_among(start: Any) -> Callable[[Instance], list[Floats]]:
    """For any of several sets, the coordinates of those scenarios of ``start`` that it holds."""
    scenarios = list(start) if isinstance(start, Iterable) and not isinstance(start, Mapping) else [start]

    def held_by(instance: Instance) -> list[Floats]:
        points: list[Floats] = []
        for scenario in scenarios:
            with suppress(SetError):
                points += starts_in(instance, [scenario])
        return points

    return held_by


class Labels:
    """The user's ``names``: for a Parameter, Variable or constraint, the labels of its entries."""

    def __init__(self, names: Mapping[Any, Any] | None, problem: cp.Problem) -> None:
        if names is not None and not isinstance(names, Mapping):
            raise UsageError(
                "names must map Parameters, Variables or constraints to labels, as in {out: lines}."
            )
        own = {id(item) for item in (*parameters_in(problem), *problem.variables(), *problem.constraints)}
        for item in names or {}:
            if id(item) not in own:
                raise UsageError(
                    f"names has {shown(item)}, which is no Parameter, Variable or constraint here."
                )
        self._labels = {
            item.id: _flattened(labels, item.shape, item) for item, labels in (names or {}).items()
        }

    def of(self, item: Any, name: str) -> list[Any]:
        """By columns, as CVXPY orders entries. Without labels they are ``name[i]``."""
        return self._labels.get(item.id) or entry_names(name, item.shape)


def _flattened(labels: Any, shape: tuple[int, ...], item: Any) -> list[Any]:
    is_one = isinstance(labels, str | Mapping) or not isinstance(labels, Iterable)
    if not shape:
        return [labels] if is_one or shape != item.shape else _flattened(labels, (1,), item)
    rows = [labels] if is_one and not isinstance(labels, Mapping) else list(labels)
    if len(rows) != shape[0] or isinstance(labels, set | frozenset):
        raise UsageError(
            f"names needs a list of labels of the shape {item.shape} for {shown(item)}, and has a "
            f"{type(labels).__name__} of the length {len(rows)} where {shape[0]} are needed."
        )
    return [
        label
        for column in zip(*(_flattened(r, shape[1:], item) for r in rows), strict=True)
        for label in column
    ]
