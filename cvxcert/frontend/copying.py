"""Copy expressions onto fresh leaves, so that the user's own are never touched."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.atom import Atom

from cvxcert.errors import ModelError
from cvxcert.frontend.transforms import TRANSFORMS, inner_problem

_DENSE = (np.ndarray, np.generic)


def readable(item: Any) -> str:
    """An expression, constraint or problem as CVXPY prints it, less its internal arguments."""
    text = re.sub(r"Promote\(([^(),]*), \([\d, ]*\)\)", r"\1", str(item))
    return text.replace(", None, False)", ")").replace("Sum(", "sum(").replace("+ -", "- ")


def shown(item: Any) -> str:
    """The same on one line, and cut to fit a message."""
    text = " ".join(readable(item).split())
    if len(text) > 60 and isinstance(item, cp.Minimize | cp.Maximize):
        return "the objective"
    return text if len(text) <= 120 else f"{text[:70]} ... {text[-45:]}"


def is_sparse(value: Any) -> bool:
    return not isinstance(value, _DENSE) and bool(sp.issparse(value))  # SciPy's own test is the slow one


def dense(value: Any) -> Any:
    return value.toarray() if is_sparse(value) else np.asarray(value)


def signs_of(leaf: Any) -> dict[str, bool]:
    """The sign that CVXPY's convexity rules may assume of a leaf."""
    if not isinstance(leaf.attributes["boolean"], bool):  # only some entries are boolean
        return {}
    return _signs(leaf)


def _signs(expression: Any) -> dict[str, bool]:
    return {"nonneg": True} if expression.is_nonneg() else {"nonpos": True} if expression.is_nonpos() else {}


@dataclass
class Copier:
    """Gives each Variable and each uncertain Parameter a twin, and every other Parameter its value."""

    shares_nodes: bool = True  # a node that the user's trees share has one twin
    twins: dict[int, Any] = field(default_factory=dict)
    columns: list[Any] = field(default_factory=list)  # the leaves whose twins are Variables
    seen: dict[int, Any] = field(default_factory=dict)  # every leaf met, by its id
    starts: dict[int, int] = field(default_factory=dict)  # each twin's first column or coordinate, by its id
    width: int = 1  # columns so far, with the constant
    depth: int = 1  # coordinates, likewise
    implied: list[Any] = field(default_factory=list)  # constraints from transforms, yet to be copied
    _hidden: set[int] = field(default_factory=set)  # the ids of the Variables that transforms brought in
    _nodes: dict[int, tuple[Any, Any]] = field(default_factory=dict)

    def as_coordinates(self, leaves: Sequence[Any]) -> None:
        for leaf in leaves:
            twin = self.twins[leaf.id] = cp.Parameter(leaf.shape, name=leaf.name(), **signs_of(leaf))
            self.starts[twin.id] = self.depth
            self.depth += twin.size

    def as_columns(self, leaves: Sequence[Any]) -> None:
        for leaf in leaves:
            signs = signs_of(leaf) if isinstance(leaf, cp.Variable) else {}
            self.twins[leaf.id] = cp.Variable(leaf.shape, name=leaf.name(), **signs)
            self.columns.append(leaf)
            self.add_columns(self.twins[leaf.id])

    def add_columns(self, variable: Any) -> None:
        """Give the next columns to a twin, or to a hidden Variable."""
        self.starts[variable.id] = self.width
        self.width += variable.size

    def copy(self, expression: Any, where: Any) -> Any:
        """Return the twin of ``expression``, which is part of ``where``."""
        if isinstance(expression, cp.Variable | cp.Parameter):
            return expression if expression.id in self._hidden else self._leaf(expression, where)
        if not self.shares_nodes or id(expression) not in self._nodes:
            self._nodes[id(expression)] = expression, self._node(expression, where)
        return self._nodes[id(expression)][1]

    def _node(self, expression: Any, where: Any) -> Any:
        if isinstance(expression, cp.Constant):
            return _checked(expression, where)
        if isinstance(expression, TRANSFORMS):
            return self._transform(expression, where)
        if hasattr(expression, "f_recession"):  # a perspective, whose class has no public name
            raise ModelError(
                f"{shown(where)} holds a perspective, which is not read. Write s * f(x / s) out by multiplying "
                "the constants of f by s: for f(x) = abs(x - 1) that is abs(x - s)."
            )
        if not isinstance(expression, Atom):
            raise ModelError(f"{shown(expression)} in {shown(where)} is no expression of an LP.")
        arguments = [self.copy(argument, where) for argument in expression.args]
        try:
            twin = expression.copy(arguments)
        except Exception as error:  # each atom fails in its own way
            raise ModelError(
                f"{shown(expression)} in {shown(where)} is no expression of an LP: {error}"
            ) from error
        divisor = arguments[1] if isinstance(expression, DivExpression) else None
        if (
            isinstance(divisor, cp.Constant)
            and not arguments[0].is_constant()
            and not dense(divisor.value).all()
        ):
            raise ModelError(f"{shown(expression)} in {shown(where)} divides by zero.")
        if all(isinstance(argument, cp.Constant) for argument in arguments) and not twin.parameters():
            return _checked(_folded(twin), where)
        return twin

    def _transform(self, node: Any, where: Any) -> Any:
        """Stand in for a transform by a hidden Variable that bounds its inner objective."""
        inner = inner_problem(node)
        if inner is None:
            raise ModelError(
                f"{shown(where)} holds the suppfunc of a set that is not polyhedral, so this is no LP."
            )
        self._hidden.update(variable.id for variable in inner.hidden)
        bound = cp.Variable(**_signs(self.copy(inner.objective, where)))
        self._hidden.add(bound.id)
        self.implied += [
            bound >= inner.objective if inner.is_least else bound <= inner.objective,
            *inner.constraints,
        ]
        # The atom changes no value. It makes CVXPY's rules refuse a use that would push the bound the wrong way.
        return cp.max(bound) if inner.is_least else cp.min(bound)

    def _leaf(self, leaf: Any, where: Any) -> Any:
        self.seen[leaf.id] = leaf
        if leaf.is_complex():
            raise ModelError(f"{leaf.name()} is complex. Write its real and imaginary parts separately.")
        if leaf.id not in self.twins:
            if isinstance(leaf, cp.Variable):
                self.as_columns([leaf])
            else:
                self.twins[leaf.id] = _checked(cp.Constant(_value_of(leaf)), f"Parameter {leaf.name()}")
        return self.twins[leaf.id]


def _folded(atom: Any) -> Any:
    try:
        return cp.Constant(atom.value)
    except (ValueError, TypeError, NotImplementedError):  # not every atom takes a sparse matrix
        return cp.Constant(atom.numeric([dense(argument.value) for argument in atom.args]))


def current_value(parameter: Any) -> Any:
    return parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value


def _value_of(parameter: Any) -> Any:
    if isinstance(parameter, cp.CallbackParam):
        raise ModelError(
            f"Parameter {parameter.name()} is a CallbackParam, which may follow an uncertain one unseen. "
            "Write it as an expression, or use a plain Parameter."
        )
    value = current_value(parameter)
    if value is None:
        raise ModelError(
            f"Parameter {parameter.name()} has no value. Give it one, or name it in the uncertainty set."
        )
    return value


def real_numbers(value: Any, where: Any) -> Any:
    """A constant's value as a sparse matrix, or else an array, of floats. NaN and complex ones are refused."""
    if not is_sparse(value):
        value = np.asarray(value)
    numbers = value if isinstance(value, np.ndarray) else value.tocoo(copy=False).data
    if numbers.dtype.kind == "c":
        raise ModelError(f"{shown(where)} holds a complex number.")
    if np.isnan(numbers).any() if numbers.ndim else math.isnan(numbers):
        raise ModelError(f"{shown(where)} holds NaN. Replace it with the number that is meant.")
    return value.astype(float, copy=False)


def _checked(constant: Any, where: Any) -> Any:
    real_numbers(constant.value, where)
    return constant
