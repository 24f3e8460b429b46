"""Read ``sees``: which uncertain entries each entry of a Variable may depend on."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.decisions import columns_of
from cvxcert.api.instance import Instance
from cvxcert.errors import UsageError
from cvxcert.frontend.copying import shown
from cvxcert.frontend.model import ReadProblem
from cvxcert.frontend.slices import places_among, sliced
from cvxcert.model.arrays import Ints, sparse
from cvxcert.questions.policy.affine import Information

_EXAMPLE = "such as (make[:, t], demand[:t])"


def read_sees(instance: Instance, sees: Any) -> Information:
    """Group 0 sees everything, and each pair makes one more."""
    model, lp = instance.model, instance.lp
    if isinstance(sees, Mapping):
        sees = sees.items()
    if not isinstance(sees, Iterable) or isinstance(sees, cp.Expression | str):
        raise UsageError(f"sees must be a list of pairs, {_EXAMPLE}, not {shown(sees)}.")
    count = sum(parameter.size for parameter in model.parameters)
    group, seen = np.zeros(len(lp.first_stage), np.intp), [np.arange(count)]
    for number, pair in enumerate(sees):
        role = f"sees[{number}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise UsageError(f"{role} must be a pair, {_EXAMPLE}, not {shown(pair)}.")
        columns, entries = columns_of(model, pair[0], role), _entries(model, pair[1], role)
        named, times = np.unique(columns, return_counts=True)
        for column in named[(times > 1) | (group[named] > 0)][:1]:
            raise UsageError(
                f"{role} names {lp.column_names[column]} a second time. List all that it sees in one pair."
            )
        for column in named[lp.first_stage[named] & (len(entries) > 0)][:1]:
            raise UsageError(
                f"{role} names {lp.column_names[column]}, which is in first_stage and so sees nothing."
            )
        group[columns] = len(seen)
        seen.append(entries)
    owners = np.repeat(np.arange(len(seen)), [len(entries) for entries in seen])
    return Information(group, sparse(owners, np.concatenate(seen), 1.0, (len(seen), count)))


def _entries(model: ReadProblem, given: Any, role: str) -> Ints:
    """The places, among all uncertain entries, of a Parameter, a slice or a list of those."""
    entries = [np.zeros(0, np.intp)]
    for item in given if isinstance(given, list | tuple) else [given]:
        if (found := sliced(item, cp.Parameter)) is None:
            raise UsageError(
                f"{role} must see Parameters or their slices, such as demand[:t], not {shown(item)}."
            )
        if (places := places_among(model.parameters, item, cp.Parameter)) is None:
            uncertain = ", ".join(parameter.name() for parameter in model.parameters)
            raise UsageError(
                f"{role} sees Parameter {found[0].name()}, which is not uncertain: the set is over {uncertain}."
            )
        entries.append(places.ravel())
    return np.unique(np.concatenate(entries))
