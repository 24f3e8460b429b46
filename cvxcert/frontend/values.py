"""Mappings from Variables and Parameters to arrays."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from cvxcert.model.arrays import Floats


class Values(Mapping[Any, Floats]):
    """An array for each Variable or Parameter, or its name. Keys are matched by id, so it survives pickling."""

    def __init__(self, leaves: Sequence[Any], arrays: Sequence[Floats]) -> None:
        self._items = {
            (leaf.id, leaf.name()): (leaf, array) for leaf, array in zip(leaves, arrays, strict=True)
        }

    def __getitem__(self, leaf: Any) -> Floats:
        leaf = named(self, leaf)
        try:
            return self._items[leaf.id, leaf.name()][1]
        except (AttributeError, KeyError):
            raise KeyError(leaf) from None

    def __iter__(self) -> Iterator[Any]:
        return (leaf for leaf, _ in self._items.values())

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        return len(self) == len(other) and all(
            k in self and np.array_equal(self[k], v) for k, v in other.items()
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Values":
        """Keeps the keys, since a copy of a Variable is another Variable."""
        twin = copy.copy(self)
        twin._items = {key: (leaf, array.copy()) for key, (leaf, array) in self._items.items()}
        return twin

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{leaf.name()}: {_brief(array)}" for leaf, array in self.items()) + "}"


def named(leaves: Iterable[Any], key: Any) -> Any:
    """The one leaf that has the name ``key``. Any other key stands for itself."""
    found = {leaf.id: leaf for leaf in leaves if leaf.name() == key} if isinstance(key, str) else {}
    return found.popitem()[1] if len(found) == 1 else key


class Duals(Mapping[Any, Floats]):
    """An array for each constraint. A copy or a pickle keeps only the constraints' ids, by which it finds them."""

    def __init__(self, items: Iterable[tuple[Any, str, Floats]]) -> None:
        self._items = {constraint.id: (constraint, name, array) for constraint, name, array in items}

    def __getitem__(self, constraint: Any) -> Floats:
        if getattr(constraint, "id", None) not in self._items:
            raise KeyError(constraint)
        return self._items[constraint.id][2]

    def __iter__(self) -> Iterator[Any]:
        return (constraint for constraint, _, _ in self._items.values())

    def __len__(self) -> int:
        return len(self._items)

    def __reduce__(self) -> tuple[Any, ...]:
        return Duals, ([(SimpleNamespace(id=key), *item[1:]) for key, item in self._items.items()],)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name}: {_brief(array)}" for _, name, array in self._items.values()) + "}"


class Scenario(Values):
    """A Mapping from each uncertain Parameter, or its name, to its value. ``causes`` names the failed ``Groups``.

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(2, name="need"), cp.Variable(2)
    >>> inner = cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need])
    >>> cc.certify(inner, cc.Box(need, 0, [3, 4])).scenario[need]
    array([3., 4.])
    """

    def __init__(self, leaves: Sequence[Any], arrays: Sequence[Floats], causes: tuple[str, ...] = ()) -> None:
        super().__init__(leaves, arrays)
        self.causes = causes

    def __repr__(self) -> str:
        return super().__repr__() + (f" caused by {', '.join(self.causes)}" if self.causes else "")


def _brief(array: Any) -> str:
    if array.size > 8 and np.isin(array, (0, 1)).all():
        ones = np.argwhere(array)
        return f"1 at {_brief(ones[:, 0] if array.ndim == 1 else ones)}" if len(ones) else "all 0"
    text = np.array2string(array, precision=6, threshold=24, separator=", ", suppress_small=False)
    return " ".join(text.split())
