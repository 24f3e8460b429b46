"""Walk an expression tree once, for its coefficients and for its value at a random point, which checks them."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import ModelError
from cvxcert.frontend.atoms import ATOMS, NotBilinear, Operand, probed
from cvxcert.frontend.copying import Copier, computed, dense, real_numbers, shown
from cvxcert.frontend.rows import RowBlock
from cvxcert.frontend.terms import joined, one_each
from cvxcert.model.arrays import Floats, sum_by
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, SOLVER_TOLERANCE


class Reader:
    """Reads the user's expressions, or their twins, without changing them. A shared node is read at most twice."""

    def __init__(self, copier: Copier) -> None:
        self._copier = copier
        self._leaves: dict[int, tuple[Any, Operand]] = {}  # by the id of the twin
        self._met: set[int] = set()  # the addresses of the nodes that were read
        # Whole expressions, and nodes that several share. Holding a node keeps its address from reuse.
        self._kept: dict[int, tuple[Any, Operand]] = {}

    def is_bilinear(self, expression: Any, where: Any) -> bool:
        """Read an expression if it is made of ``ATOMS`` alone and is affine in each kind of leaf."""
        try:
            self._walk(expression, where, any_atom=False)
        except NotBilinear:
            return False
        return True

    def read(self, blocks: Sequence[RowBlock]) -> Tensor:
        """Read expressions that are known to be affine in each kind of leaf, whatever their atoms."""
        operands = []
        for block in blocks:
            try:
                operands.append(self._walk(block.expression, block.source, any_atom=True))
            except NotBilinear as error:
                raise ModelError(f"CVXPY cannot reduce {shown(block.source)} to affine rows.") from error
        own = [dense(o.value) if b.value is None else b.value for b, o in zip(blocks, operands, strict=True)]
        values = np.concatenate([value.ravel(order="F") for value in own])
        terms, (y, z) = joined([operand.terms for operand in operands]), self._point()
        column, coordinate = np.divmod(terms.key, len(z))
        tensor = Tensor.of(terms.row, column, coordinate, terms.value, (len(values), len(y), len(z)))
        return _checked(blocks, tensor, y, z, values)

    def _point(self) -> tuple[Floats, Floats]:
        """The random point: a value for each column and for each coordinate, the constant 1 first."""
        y, z = np.ones(self._copier.width), np.ones(self._copier.depth)
        for twin, operand in self._leaves.values():
            start = self._copier.starts[twin.id]
            (y if operand.has_columns else z)[start : start + twin.size] = operand.value.ravel(order="F")
        return y, z

    def _walk(self, root: Any, where: Any, *, any_atom: bool) -> Operand:
        """Depth first and left to right, which fixes the order of the columns. No recursion limit applies."""
        kept, met = self._kept, self._met
        if id(root) in kept:
            return kept[id(root)][1]
        found: dict[int, Operand] = {}
        pending = [(root, False)]
        with np.errstate(all="ignore"):  # NaN and inf are reported by name, later
            while pending:
                node, is_ready = pending.pop()
                address = id(node)
                if is_ready:
                    found[address] = _applied(node, [found[id(argument)] for argument in node.args], where)
                elif address in found:
                    continue
                elif address in kept:
                    found[address] = kept[address][1]
                elif type(node) in ATOMS or (any_atom and self._is_function_of_arguments(node)):
                    pending.append((node, True))
                    pending += [(argument, False) for argument in reversed(node.args)]
                    continue
                else:
                    found[address] = self._leaf(node, where)
                if address in met or node is root:
                    kept[address] = node, found[address]
                met.add(address)
        return found[id(root)]

    def _is_function_of_arguments(self, node: Any) -> bool:
        """An exponent, say, is no argument of its atom, and a Parameter there would pass for a constant."""
        return bool(node.args) and all(p.id in self._copier.starts for p in node.parameters())

    def _leaf(self, node: Any, where: Any) -> Operand:
        if type(node) is cp.Constant:
            return Operand(real_numbers(node.value, where))
        if not isinstance(node, cp.Constant | cp.Variable | cp.Parameter):
            raise NotBilinear
        copier = self._copier
        twin = node if getattr(node, "id", None) in copier.starts else copier.copy(node, where)
        if isinstance(twin, cp.Constant):
            return Operand(real_numbers(twin.value, where))
        if twin.id not in self._leaves:
            is_column = isinstance(twin, cp.Variable)
            keys = (copier.starts[twin.id] + np.arange(twin.size)) * (copier.depth if is_column else 1)
            value = copier.value(twin)
            operand = Operand(value, one_each(keys, np.ones(twin.size)), is_column, not is_column)
            self._leaves[twin.id] = twin, operand
        return self._leaves[twin.id][1]


def _checked(blocks: Sequence[RowBlock], tensor: Tensor, y: Floats, z: Floats, values: Floats) -> Tensor:
    """Empty the rows that a limit of ``inf`` voids. The others must have their ``values`` at the point ``(y, z)``."""
    height = len(values)
    owner = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
    is_limit = np.array([not (b.equality or b.cone) for b in blocks])[owner] & (np.arange(height) > 0)
    is_constant = (tensor.column == 0) & (tensor.coordinate == 0)
    is_unlimited = np.zeros(height, bool)
    is_unlimited[tensor.row[is_constant & (tensor.value == np.inf) & is_limit[tensor.row]]] = True
    faulty = tensor.row[~np.isfinite(tensor.value) & ~(is_constant & is_unlimited[tensor.row])]
    if len(faulty):
        raise ModelError(
            f"{shown(blocks[owner[faulty[0]]].source)} computes with an infinite number. "
            "inf may only stand alone as a limit that never binds; leave such entries out."
        )
    tensor = tensor.where(~is_unlimited[tensor.row])

    terms = tensor.value * y[tensor.column] * z[tensor.coordinate]
    error = abs(sum_by(tensor.row, terms, height) - values)
    agrees = error <= SOLVER_TOLERANCE * sum_by(tensor.row, abs(terms), height) + ACCURACY
    is_misshapen = np.array([b.value is not None and b.value.shape != b.expression.shape for b in blocks])
    differs = np.flatnonzero((~agrees & ~is_unlimited) | is_misshapen[owner])
    if len(differs):
        raise ModelError(
            f"The coefficients read for {shown(blocks[owner[differs[0]]].source)} do not match its value. "
            "Write it with simpler atoms."
        )
    return tensor


def _applied(atom: Any, operands: list[Operand], where: Any) -> Operand:
    if 0 in atom.shape:
        return Operand(np.zeros(atom.shape))
    has_columns = has_coordinates = False
    for operand in operands:
        has_columns |= operand.has_columns
        has_coordinates |= operand.has_coordinates
    is_constant = not (has_columns or has_coordinates)
    terms = None if is_constant else ATOMS.get(type(atom), probed)(atom, operands)
    try:
        value = computed(atom, [operand.value for operand in operands], is_constant=is_constant)
    except Exception as error:  # each atom fails in its own way
        raise NotBilinear from error
    return Operand(real_numbers(value, where) if is_constant else value, terms, has_columns, has_coordinates)
