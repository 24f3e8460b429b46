"""An RLT in words: what each variable stands for, and which row was multiplied by which."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from cvxcert.duality.rlt.products import FactorKind, RltModel, left_rows
from cvxcert.model.arrays import Sparse


def term_names(relaxation: RltModel) -> list[str]:
    """What each column of the RLT stands for, the constant first."""
    left, right = relaxation.bilinear.variable_names, ("", *relaxation.polytope.names)
    pairs = zip(relaxation.variable.tolist(), relaxation.coordinate.tolist(), strict=True)
    return [f"{left[i]}*{right[k]}" if i and k else left[i] if i else right[k] for i, k in pairs]


def explain(relaxation: RltModel, limit: int | None) -> list[str]:
    program, names = relaxation.program, term_names(relaxation)
    rows, is_product = program.rows.shape[0], (relaxation.variable > 0) & (relaxation.coordinate > 0)
    objective = _written(np.flatnonzero(program.objective), -program.objective[program.objective != 0], names)
    order = np.argsort(~is_product[1:], kind="stable") + 1
    new = (f"w[{t - 1}] {'stands for' if is_product[t] else 'is'} {names[t]}" for t in order)
    return [
        f"maximise {objective}",
        *_section("Variables, the new ones first", new, len(order), limit),
        *_section("Rows", _rows(relaxation, names), rows, limit),
    ]


def _section(title: str, lines: Iterator[str], count: int, limit: int | None) -> list[str]:
    shown = [f"  {line}" for line in islice(lines, limit)]
    rest = [f"  ... and {count - len(shown):,} more; explain(limit=None) lists all"] * (len(shown) < count)
    return ["", f"{title} ({count:,}):", *shown, *rest]


def _rows(relaxation: RltModel, names: Sequence[str]) -> Iterator[str]:
    bilinear, polytope, products = relaxation.bilinear, relaxation.polytope, relaxation.products
    left, height = left_rows(bilinear)[0], bilinear.tensor.shape[0]
    variables, coordinates = ("", *bilinear.variable_names[1:]), ("", *polytope.names)
    for r, (i, kind, source) in enumerate(zip(products.left, products.kind, products.source, strict=True)):
        label = bilinear.row_names[i] if i < height else "the set" if i == height else variables[i - height]
        origin = f"{label}, not multiplied"
        relation = "== 0" if relaxation.program.equality[r] else ">= 0"
        if kind == FactorKind.RADIUS:
            by, relation = polytope.balls[source].name, ">= the 2-norm of the axes that follow"
        elif kind == FactorKind.AXIS:
            by, relation = f"axis {source}", "is an axis"
        elif kind in (FactorKind.LOWER, FactorKind.UPPER):
            by = f"bound of {coordinates[source + 1]}"
        elif kind != FactorKind.ONE:
            by = polytope.row_names[source]
        if kind != FactorKind.ONE:
            origin = f"{label} times {by}, ({_row(left, i, variables)}) * ({_row(products.factor, r, coordinates)})"
        yield f"{origin}:  {_row(relaxation.program.rows, r, names)} {relation}"


def _row(matrix: Sparse, i: int, names: Sequence[str]) -> str:
    span = slice(matrix.indptr[i], matrix.indptr[i + 1])
    return _written(matrix.indices[span], matrix.data[span], names)


def _written(indices: Iterable[int], values: Iterable[float], names: Sequence[str]) -> str:
    terms = [
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 and names[k] else f'{abs(value):g} '}{names[k]}".strip()
        for k, value in zip(indices, values, strict=True)
    ]
    return " ".join(terms).removeprefix("+ ") or "0"
