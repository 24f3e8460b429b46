"""Sets of failures, from counts and names to uncertainty sets over the `failed` Parameter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.echelons import echelons
from cvxcert.supplychain.graph import Graph, Indices, LinkKey
from cvxcert.supplychain.wording import counted, listing

Counts = int | Sequence[int]


def of_links(
    graph: Graph, failed: cp.Parameter, at_most: Counts | None, exactly: Counts | None
) -> cc.UncertaintySet:
    word, counts = _one_of(at_most, exactly)
    among = None if graph.can_fail.all() else graph.can_fail
    quotas = _quotas(graph, counts)
    if len(quotas) == 1:
        return cc.Binary(failed, among=among, **{word: quotas[0][1]})
    rows = [_count_row(failed[links], count, word) for links, count in quotas if links.size]
    return cc.Binary(failed, rows, among=among)


def of_nodes(
    graph: Graph,
    failed: cp.Parameter,
    at_most: int | None,
    exactly: int | None,
    among: Iterable[object] | None,
) -> cc.UncertaintySet:
    groups = {graph.names[node]: graph.touching[node] for node in _candidates(graph, among)}
    return _of_named(failed, groups, "node", at_most, exactly)


def of_groups(
    graph: Graph,
    failed: cp.Parameter,
    groups: Mapping[str, Iterable[LinkKey]],
    at_most: int | None,
    exactly: int | None,
) -> cc.UncertaintySet:
    if not isinstance(groups, Mapping):
        raise UsageError("groups must map a name to links, such as {'flood': [('P1', 'W2')]}.")
    members = {}
    for name, keys in groups.items():
        if isinstance(keys, str) or not isinstance(keys, Iterable):
            raise UsageError(f"The group {name!r} must be a list of links, such as [('P1', 'W2')].")
        links = sorted({link for key in keys for link in graph.find_links(key)})
        if safe := [graph.labels[link] for link in links if not graph.can_fail[link]]:
            raise UsageError(f"The group {name!r} holds {listing(safe)}, marked as unable to fail.")
        members[str(name)] = links
    return _of_named(failed, members, "group", at_most, exactly)


def of_links_and_nodes(
    graph: Graph,
    failed: cp.Parameter,
    at_most: tuple[Counts, int] | None,
    exactly: tuple[Counts, int] | None,
    among: Iterable[object] | None,
) -> cc.UncertaintySet:
    word, pair = _one_of(at_most, exactly)
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise UsageError(f"{word} must be a pair: the count of links, then the count of nodes.")
    nodes = _candidates(graph, among)
    node_count = _checked(pair[1], len(nodes), "node")
    link_down = cp.Variable(len(graph.tail), boolean=True, name="link_down")
    rows = [_count_row(link_down[links], n, word) for links, n in _quotas(graph, pair[0]) if links.size]
    rows.append(link_down <= graph.can_fail.astype(float))
    causes: list[cp.Expression] = [link_down]
    if nodes:
        node_down = cp.Variable(len(nodes), boolean=True, name="node_down")
        rows.append(_count_row(node_down, node_count, word))
        every_node = sp.eye_array(len(graph.names), format="csr")[:, nodes]
        causes += [every_node[graph.tail] @ node_down, every_node[graph.head] @ node_down]
    return cc.Binary(failed, [*rows, failed <= sum(causes), *(failed >= cause for cause in causes)])


def _of_named(
    failed: cp.Parameter, groups: dict[str, list[int]], noun: str, at_most: int | None, exactly: int | None
) -> cc.UncertaintySet:
    word, count = _one_of(at_most, exactly)
    count = _checked(count, len(groups), noun)
    return cc.Groups(failed, groups, **{word: count}) if groups else cc.Binary(failed, at_most=0)


def _candidates(graph: Graph, among: Iterable[object] | None) -> list[int]:
    if among is None:
        idle = np.flatnonzero(graph.at_nodes(graph.demand) == 0)
        return [node for node in idle.tolist() if graph.touching[node]]
    return list(dict.fromkeys(map(graph.find_node, [among] if isinstance(among, str) else among)))


def _one_of(at_most: object, exactly: object) -> tuple[str, object]:
    if (at_most is None) == (exactly is None):
        raise UsageError("Say how many fail with one of at_most= and exactly=.")
    return ("at_most", at_most) if exactly is None else ("exactly", exactly)


def _quotas(graph: Graph, counts: object) -> list[tuple[Indices, int]]:
    """Each count, with the links that can fail towards it."""
    if isinstance(counts, str) or not np.iterable(counts):
        links = np.flatnonzero(graph.can_fail)
        return [(links, _checked(counts, links.size, "link"))]
    wanted, found = list(counts), echelons(graph)
    if len(wanted) != len(found):
        raise UsageError(
            f"Got {counted(len(wanted), 'count')} of failures, but the links form "
            f"{counted(len(found), 'echelon')} ({listing(found)}). Give a count for each, or one for all."
        )
    fallible = {name: links[graph.can_fail[links]] for name, links in found.items()}
    return [
        (links, _checked(count, links.size, "link", f"echelon {name}"))
        for count, (name, links) in zip(wanted, fallible.items(), strict=True)
    ]


def _checked(count: object, available: int, noun: str, place: str = "the network") -> int:
    if not isinstance(count, Integral) or isinstance(count, bool) or int(count) < 0:
        raise UsageError(f"A count of {noun} failures must be a whole number, 0 or more, not {count!r}.")
    if int(count) > available:
        raise UsageError(
            f"Asked for {counted(int(count), f'{noun} failure')}, "
            f"but {place} has only {counted(available, noun)} that can fail."
        )
    return int(count)


def _count_row(down: cp.Expression, count: int, word: str) -> cp.Constraint:
    return cp.sum(down) == count if word == "exactly" else cp.sum(down) <= count
