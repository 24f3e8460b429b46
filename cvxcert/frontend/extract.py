"""Read the coefficients of affine expressions, and compare them with the expressions themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID

from cvxcert.core.arrays import Floats, Ints, sum_by, with_one
from cvxcert.core.tensor import Tensor
from cvxcert.errors import ModelError
from cvxcert.frontend.copying import dense, shown
from cvxcert.frontend.rows import Rows


def starts_of(items: Sequence[Any]) -> Ints:
    """Where each leaf or expression begins once all are flattened, and where the last ends."""
    return np.cumsum([0, *(item.size for item in items)])


def coefficients(blocks: Sequence[Rows], variables: Sequence[Any], parameters: Sequence[Any]) -> Tensor:
    """Return the rows of ``blocks`` as a tensor over ``(1, variables)`` and ``(1, parameters)``."""
    expressions = [block.expression for block in blocks]
    rows = starts_of(expressions)
    height = int(rows[-1])
    try:
        tensor = _from_backend("COO", expressions, variables, parameters)
    except Exception:  # the quick backend fails on some stacked Parameters, in no one way
        try:
            tensor = _from_backend("SCIPY", expressions, variables, parameters)
        except Exception as error:
            raise ModelError(f"CVXPY cannot work out the problem's coefficients: {error!r}") from error

    owner = np.repeat(np.arange(len(blocks)), np.diff(rows))
    is_limit = np.array([not block.equality for block in blocks])[owner] & (np.arange(height) > 0)
    is_constant = (tensor.column == 0) & (tensor.coordinate == 0)
    unlimited = tensor.row[is_constant & (tensor.value == np.inf) & is_limit[tensor.row]]
    faulty = tensor.row[~np.isfinite(tensor.value) & ~(is_constant & np.isin(tensor.row, unlimited))]
    if len(faulty):
        raise ModelError(
            f"{shown(blocks[owner[faulty[0]]].source)} computes with an infinite number. "
            "inf may only stand alone as a limit that never binds; leave such entries out."
        )
    tensor = tensor.where(~np.isin(tensor.row, unlimited))

    differs = np.setdiff1d(_mismatches(tensor, expressions, variables, parameters), unlimited)
    if len(differs):
        raise ModelError(
            f"CVXPY's coefficients for {shown(blocks[owner[differs[0]]].source)} do not match its value. "
            "Write it with simpler atoms."
        )
    return tensor


def _from_backend(
    backend: str, expressions: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]
) -> Tensor:
    height = sum(expression.size for expression in expressions)
    (*columns, width), (*coordinates, depth) = starts_of(variables).tolist(), starts_of(parameters).tolist()
    with np.errstate(invalid="ignore"):  # 0 * inf is reported by name, later
        found = get_problem_matrix(
            [expression.canonical_form[0] for expression in expressions],
            width,
            {variable.id: start for variable, start in zip(variables, columns, strict=True)},
            {**{parameter.id: parameter.size for parameter in parameters}, CONSTANT_ID: 1},
            {**{p.id: start for p, start in zip(parameters, coordinates, strict=True)}, CONSTANT_ID: depth},
            height,
            backend,
        ).tocoo()
        column, row = np.divmod(found.row.astype(np.intp), height)
        # CVXPY puts the constant last, and we put it first.
        shape = (height, width + 1, depth + 1)
        return Tensor.of(row, (column + 1) % (width + 1), (found.col + 1) % (depth + 1), found.data, shape)


def _mismatches(
    tensor: Tensor, expressions: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]
) -> Ints:
    """The rows that differ from their expression at a random point."""
    generator = np.random.default_rng(0)
    y, z = with_one(_randomise(variables, generator)), with_one(_randomise(parameters, generator))
    terms = tensor.value * y[tensor.column] * z[tensor.coordinate]
    with np.errstate(invalid="ignore"):
        expected = np.concatenate([dense(e.value).flatten(order="F") for e in expressions])
    error = abs(sum_by(tensor.row, terms, len(expected)) - expected)
    allowed = 1e-7 * sum_by(tensor.row, abs(terms), len(expected)) + 1e-9
    return np.flatnonzero(~(error <= allowed))


def _randomise(leaves: Sequence[Any], generator: np.random.Generator) -> Floats:
    values = [generator.uniform(0.5, 1.5, leaf.shape) for leaf in leaves]
    for leaf, value in zip(leaves, values, strict=True):
        leaf.save_value(value)  # these are our own twins; their declared signs do not matter here
    return np.concatenate([np.zeros(0), *(value.flatten(order="F") for value in values)])
