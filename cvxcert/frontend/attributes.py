"""What the attributes of a Variable or Parameter demand. Entries are always flattened by columns.

A value may miss an attribute by as much as CVXPY allows: a tenth of ``ACCURACY``, or ten times it in an eigenvalue.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import ModelError
from cvxcert.frontend.copying import dense
from cvxcert.model.arrays import Bools, Floats, Ints
from cvxcert.model.tolerances import ACCURACY

ZERO = -1  # stands in ``sources`` for an entry that is always 0


def structure_of(leaf: Any) -> str | None:
    """The attribute that makes some entries zero or equal. CVXPY allows a leaf only one."""
    return next((a for a in ("diag", "sparsity", "symmetric", "PSD", "NSD") if leaf.attributes[a]), None)


def sources(leaf: Any) -> Ints:
    """For each entry, the entry that it must equal: itself, its mirror in the upper triangle, or ``ZERO``."""
    own, structure = np.arange(leaf.size).reshape(leaf.shape, order="F"), structure_of(leaf)
    if structure == "diag":
        if leaf.ndim > 2:
            raise ModelError(
                f"{type(leaf).__name__} {leaf.name()} is a stack of matrices with diag=True, which CVXPY does "
                "not support. Use sparsity=, or one for each matrix."
            )
        own = np.where(np.eye(leaf.shape[0], dtype=bool), own, ZERO)
    elif structure == "sparsity":
        own = np.where(np.isin(own, own[tuple(leaf.sparse_idx)]), own, ZERO)
    elif structure:
        own = np.maximum(own, own.swapaxes(-1, -2))
    return own.flatten(order="F")


def breaks_structure(source: Ints, values: Floats) -> Bools:
    """Mark the entries of ``values``, a row for each value, that should equal 0 or their mirror, and do not."""
    # CVXPY measures a value's distance from its symmetric part, which is half that from its transpose.
    miss = np.where(source == ZERO, values, (values - values[:, source]) / 2)
    return abs(miss) > ACCURACY / 10


def as_matrices(leaf: Any, values: Floats) -> Floats:
    """The rows of ``values`` as a list of square matrices, negated if the leaf is declared ``NSD``."""
    n = leaf.shape[-1]
    matrices = np.moveaxis(values.reshape((len(values), n, n, -1)), -1, 1).reshape((-1, n, n))
    return -matrices if leaf.attributes["NSD"] else matrices


def declared_range(parameter: Any) -> tuple[Floats, Floats]:
    """The bounds that a Parameter's attributes put on its entries."""
    limits = [getattr(limit, "value", limit) for limit in parameter.bounds or (None, None)]
    lower, upper = (
        np.broadcast_to(default if limit is None else dense(limit), parameter.shape).flatten(order="F")
        for limit, default in zip(limits, (-np.inf, np.inf), strict=True)
    )
    attributes, boolean = parameter.attributes, _declared(parameter, "boolean").flatten(order="F")
    lower = np.where(boolean | bool(attributes["nonneg"] or attributes["pos"]), np.maximum(lower, 0.0), lower)
    is_nonpos = attributes["nonpos"] or attributes["neg"]
    upper = np.minimum(upper, 0.0 if is_nonpos else np.where(boolean, 1.0, np.inf))
    return lower.astype(float), upper.astype(float)


def broken_structure(parameter: Any, values: Floats) -> str | None:
    """Say how some row of ``values`` goes against the Parameter's structure, if one does."""
    structure = structure_of(parameter)
    if structure is None:
        return None
    is_broken = breaks_structure(sources(parameter), values).any()
    if not is_broken and structure in ("PSD", "NSD"):
        is_broken = (np.linalg.eigvalsh(as_matrices(parameter, values)) < -10 * ACCURACY).any()
    return f"a value that its attribute {structure} forbids" if is_broken else None


def broken_attribute(parameter: Any, values: Floats) -> str | None:
    """Say how some row of ``values`` goes against any of the Parameter's attributes, if one does."""
    lower, upper = declared_range(parameter)
    if ((values < lower - ACCURACY / 10) | (values > upper + ACCURACY / 10)).any():
        return "a value outside its declared sign or bounds"
    whole = values[:, integer_entries(parameter)]
    if (abs(whole - np.round(whole)) > ACCURACY / 10).any():
        return "a fractional value, although it is declared integer or boolean"
    return broken_structure(parameter, values)


def check_fixed_parameter(parameter: Any) -> None:
    """CVXPY checks no value of a leaf with two attributes, and then solves with only a part of the matrix."""
    structure = structure_of(parameter)
    if parameter.num_attributes == 1 or structure in (None, "sparsity"):
        return
    if breaks_structure(sources(parameter), dense(parameter.value).reshape((1, -1), order="F")).any():
        raise ModelError(f"Parameter {parameter.name()} has a value that its attribute {structure} forbids.")


def attribute_constraints(variable: Any) -> Iterator[tuple[str, Any, bool]]:
    """Yield what a Variable's attributes demand: a name, an expression, and if it is == 0 or >= 0."""
    attributes = variable.attributes
    if attributes["PSD"] or attributes["NSD"]:
        raise ModelError(
            f"Variable {variable.name()} is semidefinite, and the only cones that are read are of second order."
        )
    if attributes["nonneg"] or attributes["pos"]:
        yield "nonneg", variable, False
    if attributes["nonpos"] or attributes["neg"]:
        yield "nonpos", -variable, False
    if attributes["symmetric"]:
        yield "symmetric", variable - cp.swapaxes(variable, -1, -2), True
    elif structure := structure_of(variable):
        is_zero = (sources(variable) == ZERO).reshape(variable.shape, order="F")
        yield structure, cp.multiply(1.0 * is_zero, variable), True
    if attributes["boolean"]:
        boolean = 1.0 * _declared(variable, "boolean")
        yield "lower", cp.multiply(boolean, variable), False
        yield "upper", cp.multiply(boolean, 1 - variable), False
    lower, upper = variable.bounds or (None, None)
    for name, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
        if bound is not None:
            limit = bound if isinstance(bound, cp.Expression) else dense(bound)
            yield name, variable - limit if sign > 0 else limit - variable, False


def integer_entries(leaf: Any) -> Bools:
    """Mark the entries of a leaf that are declared integer or boolean."""
    return (_declared(leaf, "boolean") | _declared(leaf, "integer")).flatten(order="F")


def _declared(leaf: Any, attribute: str) -> Bools:
    """Mark the entries that are ``boolean``, or ``integer``: all, none, or those listed.

    What a list means depends on CVXPY's release and on the kind of leaf, so CVXPY is asked: which entries of
    such a Variable would it hand a solver as integers, and which of such a Parameter would it round?
    """
    index = leaf.attributes[attribute]
    if index is True or not index:
        return np.full(leaf.shape, bool(index))
    try:
        if isinstance(leaf, cp.Parameter):
            return np.asarray(cp.Parameter(leaf.shape, integer=index).project(np.full(leaf.shape, 0.25)) == 0)
        probe = cp.Problem(cp.Minimize(cp.sum(cp.Variable(leaf.shape, integer=index))))
        entries = probe.get_problem_data(cp.SCIPY, canon_backend=cp.SCIPY_CANON_BACKEND)[0]["int_vars_idx"]
    except (IndexError, TypeError, ValueError) as error:
        raise ModelError(
            f"{attribute}= of {leaf.name()} does not fit its shape {leaf.shape}. Give a tuple with the indices "
            "along each axis, as np.nonzero does."
        ) from error
    return np.isin(np.arange(leaf.size), entries).reshape(leaf.shape, order="F")
