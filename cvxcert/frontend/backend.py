"""Coefficients from CVXPY's own backend, which reads every affine atom but is slow on large models."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID

from cvxcert.core.arrays import Floats, with_one
from cvxcert.core.tensor import Tensor
from cvxcert.errors import ModelError
from cvxcert.frontend.atoms import Operand
from cvxcert.frontend.copying import dense
from cvxcert.frontend.extract import Reading
from cvxcert.frontend.terms import Terms, combined, constant, joined

_AS_FIRST_RELEASED = ContextVar("as_first_released", default=False)


@contextmanager
def as_first_released() -> Iterator[None]:
    """Within this block, read problems and sets as the first release did, to match the files that it wrote.

    It left every sum to the backend, whose order of addition may give other last bits, and it did not cut a
    set down to its Parameters' structure.
    """
    token = _AS_FIRST_RELEASED.set(True)
    try:
        yield
    finally:
        _AS_FIRST_RELEASED.reset(token)


def is_first_release() -> bool:
    return _AS_FIRST_RELEASED.get()


def backend_reading(
    expressions: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]
) -> Reading:
    """Read whole expressions over our own twins, which are given the values of a random point."""
    tensor = backend_tensor(expressions, variables, parameters)
    generator = np.random.default_rng(0)
    y, z = _randomise(variables, generator), _randomise(parameters, generator)
    try:
        with np.errstate(invalid="ignore"):
            values = [dense(expression.value).flatten(order="F") for expression in expressions]
    except Exception as error:  # as with a sparse constant beside a scalar
        raise ModelError(f"CVXPY cannot work out the problem's values: {error!r}") from error
    return Reading(tensor, y, z, np.concatenate(values))


def _randomise(leaves: Sequence[Any], generator: np.random.Generator) -> Floats:
    values = [generator.uniform(0.5, 1.5, leaf.shape) for leaf in leaves]
    for leaf, value in zip(leaves, values, strict=True):
        leaf.save_value(value)  # their declared signs do not matter here
    return with_one(np.concatenate([np.zeros(0), *(value.flatten(order="F") for value in values)]))


def backend_tensor(expressions: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]) -> Tensor:
    """Return the entries of ``expressions`` as a tensor over ``(1, variables)`` and ``(1, parameters)``."""
    try:
        return _from_backend("COO", expressions, variables, parameters)
    except Exception:  # the quick backend fails on some stacked Parameters, in no one way
        try:
            return _from_backend("SCIPY", expressions, variables, parameters)
        except Exception as error:
            raise ModelError(f"CVXPY cannot work out the problem's coefficients: {error!r}") from error


def backend_terms(atom: Any, operands: Sequence[Operand]) -> Terms:
    """Apply one linear atom. The backend sees it alone, with a Variable for each argument that varies."""
    arguments = [
        cp.Constant(operand.value) if operand.varying is None else cp.Variable(operand.value.shape)
        for operand in operands
    ]
    t = backend_tensor([atom.copy(arguments)], [a for a in arguments if isinstance(a, cp.Variable)], [])
    entries = [constant(np.ones(1)), *(o.varying for o in operands if o.varying is not None)]
    return combined(atom.size, t.row, t.value, (joined(entries), t.column))


def _from_backend(
    backend: str, expressions: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]
) -> Tensor:
    height = sum(expression.size for expression in expressions)
    (*columns, width), (*coordinates, depth) = (
        np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist() for leaves in (variables, parameters)
    )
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
