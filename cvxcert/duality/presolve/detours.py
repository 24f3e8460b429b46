"""The witness of the detour rule: read the nodes, arcs and commodities of a shared network from the matrix."""

from contextlib import suppress
from typing import NamedTuple

from cvxcert.checker.rational.affine import Unproved, Witness, is_constant, require
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, magnitude, times
from cvxcert.duality.presolve.presolved import PresolvedLP


class _Flow(NamedTuple):
    column: int
    capacity: int
    tail: int | None
    head: int | None


def add_detours(d: PresolvedLP) -> PresolvedLP:
    """Where commodities share the capacities of one network, let each arc's traffic be carried round it."""
    with d.in_time(), suppress(Unproved):
        detoured = d.after("detour", _witness(d.rational))
        return detoured if len(detoured.rational.columns) > len(d.rational.columns) else d
    return d


def _witness(lp: ExactLP) -> Witness:
    flows = _flows(lp)
    # The rule wants every arc into a node for every commodity, so those arcs' capacities name the node.
    entering: dict[int, set[int]] = {i: set() for flow in flows for i in (flow.tail, flow.head) if i}
    for flow in flows:
        if flow.head:
            entering[flow.head].add(flow.capacity)
    numbers: dict[frozenset[int], int] = {}
    nodes = {i: numbers.setdefault(frozenset(arcs), len(numbers)) for i, arcs in entering.items()}
    ends: dict[int, set[int]] = {}
    neighbours: dict[int, list[int]] = {i: [] for i in nodes}
    for _, capacity, tail, head in flows:
        ends.setdefault(capacity, set()).update(nodes[i] for i in (tail, head) if i)
        if tail and head:
            neighbours[tail].append(head)
            neighbours[head].append(tail)

    # A flow without a tail comes from the root. A node that has no balance at all is numbered -1.
    roots: dict[int, int] = {}
    for _, capacity, tail, head in flows:
        if head and not tail and head not in roots:
            roots[head] = min(ends[capacity] - {nodes[head]}, default=-1)
            for i in (queue := [head]):
                tick()
                queue += [k for k in set(neighbours[i]) if k not in roots]
                roots.update(dict.fromkeys(neighbours[i], roots[head]))
    require(roots.keys() == nodes.keys(), "a commodity has no root")
    return [(i, s, roots[i], nodes[i]) if i in nodes else (i, s) for i, s in _scales(lp, flows).items()]


def _flows(lp: ExactLP) -> list[_Flow]:
    """The costless columns that use one capacity. Raises ``Unproved`` unless some capacity is shared."""
    candidates = {}
    for j, column in lp.columns.items():
        tick()
        is_short = 2 <= len(column) <= 3 and 0 not in column
        if is_short and j in lp.nonneg and lp.is_recourse(j) and all(map(is_constant, column.values())):
            candidates[j] = [i for i, f in column.items() if f[0].numerator > 0]
    balances = {heads[0] for heads in candidates.values() if len(heads) == 1}
    flows = []
    for j, heads in candidates.items():
        tails = [i for i in lp.columns[j] if i in balances and i not in heads]
        capacities = [i for i in lp.columns[j] if i not in balances]
        if len(capacities) == 1 and len(heads) <= 1 and len(tails) <= 1:
            flows.append(_Flow(j, capacities[0], min(tails, default=None), min(heads, default=None)))
    require(len({flow.capacity for flow in flows}) < len(flows), "no capacity is shared")
    return flows


def _scales(lp: ExactLP, flows: list[_Flow]) -> dict[int, Number]:
    """A scale for each row, with which a flow weighs the same in all its rows if that is possible."""
    columns = {flow.column for flow in flows}
    scales: dict[int, Number] = {}
    for flow in flows:
        if flow.capacity not in scales:
            scales[flow.capacity] = 1
            for i in (queue := [flow.capacity]):
                for j in (j for j in lp.recourse_in(i) if j in columns):
                    weight = times(scales[i], magnitude(lp.entry(i, j)[0]))
                    for k in (k for k in lp.columns[j] if k not in scales):
                        scales[k] = divide(weight, magnitude(lp.entry(k, j)[0]))
                        queue.append(k)
    return scales
