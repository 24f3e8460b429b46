"""Copy expressions onto fresh leaves, so that the user's own are never touched."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.errors import ModelError
from cvxcert.frontend.internals import Division, nonneg_wrap
from cvxcert.frontend.transforms import TRANSFORMS, inner_problem

_DENSE = (np.ndarray, np.generic)
_LOGIC = (cp.logic.Not, cp.logic.And, cp.logic.Or, cp.logic.Xor)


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


def computed(atom: Any, values: list[Any], *, is_constant: bool) -> Any:
    """An atom's value by its own arithmetic, in its own shape. Only a constant's may be sparse."""
    if 0 in atom.shape:
        return np.zeros(atom.shape)
    if is_constant and type(atom) is cp.transpose and atom.axes is None:  # CVXPY would make it dense
        return values[0].T
    # A matrix product is the one atom whose value may be far smaller than a dense copy of its constant.
    if (is_constant or (type(atom) is cp.MulExpression and atom.ndim <= 2)) and any(map(is_sparse, values)):
        with suppress(Exception):  # not every atom takes a sparse matrix, and each fails in its own way
            value = _shaped(atom, atom.numeric(values))
            return value if is_constant and value.ndim == 2 else dense(value)
    return dense(_shaped(atom, atom.numeric(list(map(dense, values)))))


def _shaped(atom: Any, value: Any) -> Any:
    value = value if is_sparse(value) else np.asarray(value, complex if np.iscomplexobj(value) else float)
    return value if value.shape == atom.shape else dense(value).reshape(atom.shape, order="F")


def copied(atom: Any, arguments: list[Any]) -> Any:
    """The same atom on other arguments."""
    if isinstance(atom, cp.kron) and not all(isinstance(a, cp.Constant) for a in arguments):
        # As a plain product, whose rules for Parameters every release knows.
        (i, j), (height, width) = np.indices(atom.shape), arguments[1].shape
        sides = [cp.Constant(dense(a.value)) if isinstance(a, cp.Constant) else a for a in arguments]
        return cp.multiply(sides[0][i // height, j // width], sides[1][i % height, j % width])
    twin = atom.copy(arguments)  # on CVXPY 1.9 a norm's copy drops keepdims
    return twin if twin.shape == atom.shape else cp.reshape(twin, atom.shape, order="F")


def signs_of(leaf: Any) -> dict[str, bool]:
    """The sign that CVXPY's convexity rules may assume of a leaf."""
    if not isinstance(leaf.attributes["boolean"], bool):  # only some entries are boolean
        return {}
    return _signs(leaf)


def _signs(expression: Any) -> dict[str, bool]:
    return {"nonneg": True} if expression.is_nonneg() else {"nonpos": True} if expression.is_nonpos() else {}


@dataclass
class Copier:
    """Gives each Variable and each uncertain Parameter a twin, and every other Parameter its value.

    It also holds the random point at which the rows that are read must equal the user's expressions.
    """

    twins: dict[int, Any] = field(default_factory=dict)
    columns: list[Any] = field(default_factory=list)  # the leaves whose twins are Variables
    seen: dict[int, Any] = field(default_factory=dict)  # every leaf met, by its id
    starts: dict[int, int] = field(default_factory=dict)  # each twin's first column or coordinate, by its id
    width: int = 1  # columns so far, with the constant
    depth: int = 1  # coordinates, likewise
    implied: list[Any] = field(default_factory=list)  # constraints from transforms, yet to be copied
    _hidden: set[int] = field(default_factory=set)  # the ids of the Variables that transforms brought in
    point: dict[int, Any] = field(default_factory=dict)  # by id: the value of each twin and hidden Variable
    _nodes: dict[int, tuple[Any, Any]] = field(default_factory=dict)  # by address: a node, and its twin
    _values: dict[int, tuple[Any, Any]] = field(default_factory=dict)  # by address: a node, and its value
    _generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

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

    def hidden(self, value: Any, **signs: bool) -> Any:
        """A Variable that the user never made, with this value at the random point."""
        variable = cp.Variable(np.shape(value), **signs)
        self._hidden.add(variable.id)
        self.point[variable.id] = np.asarray(value, float)
        return variable

    def value(self, node: Any) -> Any:
        """The value of a twin, or of a user's expression that has been copied, at the random point."""
        if isinstance(node, cp.Variable | cp.Parameter):
            twin = self.twins.get(node.id, node)
            if isinstance(twin, cp.Constant):
                return twin.value
            if twin.id not in self.point:
                self.point[twin.id] = self._generator.uniform(0.5, 1.5, twin.shape)
            return self.point[twin.id]
        twin = self._nodes.get(id(node), (node, node))[1]
        if isinstance(twin, cp.Constant):
            return twin.value
        if isinstance(node, TRANSFORMS):
            return self.value(twin)
        if id(node) not in self._values:
            values = [self.value(argument) for argument in node.args]
            self._values[id(node)] = node, computed(node, values, is_constant=False)
        return self._values[id(node)][1]

    def copy(self, expression: Any, where: Any) -> Any:
        """Return the twin of ``expression``, which is part of ``where``."""
        if isinstance(expression, cp.Variable | cp.Parameter):
            return expression if expression.id in self._hidden else self._leaf(expression)
        if id(expression) not in self._nodes:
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
        if not hasattr(expression, "numeric"):
            raise ModelError(f"{shown(expression)} in {shown(where)} is no expression of an LP.")
        arguments = [self.copy(argument, where) for argument in expression.args]
        is_constant = all(isinstance(argument, cp.Constant) for argument in arguments)
        if isinstance(expression, _LOGIC) and not is_constant:
            return self._logic(expression, arguments, where)
        try:
            twin = None if isinstance(expression, _LOGIC) else copied(expression, arguments)
            # An exponent is no argument of its atom, and a Parameter there must not pass for a constant.
            if twin is None or (is_constant and not twin.parameters()):
                twin = cp.Constant(computed(expression, [a.value for a in arguments], is_constant=True))
        except Exception as error:  # each atom fails in its own way
            raise ModelError(
                f"{shown(expression)} in {shown(where)} is no expression of an LP: {error}"
            ) from error
        is_division = isinstance(expression, Division) and not arguments[0].is_constant()
        divisor = arguments[1] if is_division else None
        if isinstance(divisor, cp.Constant) and not dense(divisor.value).all():
            raise ModelError(f"{shown(expression)} in {shown(where)} divides by zero.")
        return _checked(twin, where) if isinstance(twin, cp.Constant) else twin

    def _logic(self, node: Any, arguments: list[Any], where: Any) -> Any:
        """Stand in for a logic atom by continuous Variables, which its rows hold to its value on 0s and 1s."""
        for leaf in node.args:
            if isinstance(leaf, cp.Variable | cp.Parameter) and leaf.attributes["boolean"] is not True:
                raise ModelError(f"{shown(node)} in {shown(where)} needs {leaf.name()} to have boolean=True.")
        if isinstance(node, cp.logic.Not):
            return nonneg_wrap(1 - arguments[0])
        x = node.args[0]
        for y in node.args[1:]:
            t = self.hidden(self.value(node), nonneg=True)
            if isinstance(node, cp.logic.And):
                self.implied += [t <= x, t <= y, t >= x + y - 1]
            elif isinstance(node, cp.logic.Or):
                self.implied += [t >= x, t >= y, t <= x + y, t <= 1]
            else:
                self.implied += [t >= x - y, t >= y - x, t <= x + y, t <= 2 - x - y]
            x = t
        return x

    def _transform(self, node: Any, where: Any) -> Any:
        """Stand in for a transform by a hidden Variable that bounds its inner objective."""
        try:
            inner = inner_problem(node)
        except ModelError as error:
            raise ModelError(f"{shown(where)} holds {error}") from error
        self._hidden.update(variable.id for variable in inner.hidden)
        bound = self.hidden(self._generator.uniform(0.5, 1.5), **_signs(self.copy(inner.objective, where)))
        self.implied.append(bound >= inner.objective if inner.is_least else bound <= inner.objective)
        self.implied += inner.constraints
        # The atom changes no value. It makes CVXPY's rules refuse a use that would push the bound the wrong way.
        return cp.max(bound) if inner.is_least else cp.min(bound)

    def _leaf(self, leaf: Any) -> Any:
        self.seen[leaf.id] = leaf
        if leaf.is_complex():
            raise ModelError(f"{leaf.name()} is complex. Write its real and imaginary parts separately.")
        if leaf.id not in self.twins:
            if isinstance(leaf, cp.Variable):
                self.as_columns([leaf])
            else:
                self.twins[leaf.id] = _checked(cp.Constant(_value_of(leaf)), f"Parameter {leaf.name()}")
        return self.twins[leaf.id]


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
