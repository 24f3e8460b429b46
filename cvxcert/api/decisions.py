"""Variables and their slices as arguments, and as the keys of a design's values."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import listed
from cvxcert.errors import UsageError
from cvxcert.frontend.copying import shown
from cvxcert.frontend.model import ReadProblem
from cvxcert.frontend.slices import sliced
from cvxcert.frontend.values import Values, named
from cvxcert.model.arrays import Floats, Ints


def selection_of(decision: Any, role: str) -> tuple[Any, Ints]:
    """The Variable behind a Variable or a slice, and the places of its entries, by columns."""
    if (found := sliced(decision, cp.Variable)) is None:
        raise UsageError(
            f"{role} takes cvxpy Variables and their slices, such as order[0], not {shown(decision)}."
        )
    return found[0], found[1].flatten(order="F")


def as_decisions(given: Any, role: str) -> list[Any]:
    """One Variable or slice, or several, as a list without repeats."""
    items = listed(given)
    for item in items:
        selection_of(item, role)
    return list({id(item): item for item in items}.values())


def columns_of(model: ReadProblem, decision: Any, role: str) -> Ints:
    variable, places = selection_of(decision, role)
    return model.columns_of(variable, role)[places]


class Decisions(Values):
    """The values of Variables and slices. Any slice of what they cover is a key too, however it is spelt."""

    def __init__(self, decisions: Sequence[Any], arrays: Sequence[Floats]) -> None:
        self._items = {(k, ""): item for k, item in enumerate(zip(decisions, arrays, strict=True))}
        self._by_variable: dict[tuple[int, str], list[tuple[int, Ints]]] = {}
        for k, decision in enumerate(decisions):
            variable, places = selection_of(decision, "first_stage")
            self._by_variable.setdefault((variable.id, variable.name()), []).append((k, places))

    def __getitem__(self, key: Any) -> Floats:
        key = named((selection_of(decision, "first_stage")[0] for decision in self), key)
        if (found := sliced(key, cp.Variable)) is None:
            raise KeyError(key)
        variable, wanted = found
        entries = np.full(variable.size, np.nan)
        for k, places in self._by_variable.get((variable.id, variable.name()), ()):
            array = self._items[k, ""][1]
            if array.shape == wanted.shape and np.array_equal(places, wanted.flatten(order="F")):
                return array
            entries[places] = array.flatten(order="F")
        if np.isnan(entries[wanted]).any():
            raise KeyError(key)
        return np.asarray(entries[wanted])
