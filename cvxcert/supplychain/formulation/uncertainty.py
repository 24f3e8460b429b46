"""Uncertainty sets from counts and names. Each carries its premise: what it lets go wrong, in words."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from numbers import Integral
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.formulation.flows import OUTAGE
from cvxcert.supplychain.graph import Floats, Graph, Indices, LinkKey, echelons
from cvxcert.supplychain.tolerances import TOLERANCE
from cvxcert.supplychain.wording import counted, figure, listing

Counts = int | Sequence[int]
Names = Iterable[object] | None
LinkGroups = Mapping[str, Iterable[LinkKey]]


@dataclass(frozen=True, eq=False)
class FailingLinks(cc.Binary):
    premise: str = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class FailingLinksAndNodes(FailingLinks):
    nodes: list[int] = field(kw_only=True)
    most_nodes: int = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class FailingGroups(cc.Groups):
    premise: str = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class History(cc.Hull):
    periods: tuple[str, ...] = field(kw_only=True)
    expand: float = field(kw_only=True)
    notes: tuple[str, ...] = field(kw_only=True)
    inputs: tuple[Path, ...] = field(kw_only=True)

    @property
    def premise(self) -> str:
        stretched = f", stretched by {figure(100 * self.expand)}%" if self.expand else ""
        return f"demand is any mix of {counted(len(self.periods), 'past period')}{stretched}"

    def period_of(self, demand: Floats) -> str | None:
        distance = abs(self.points - demand).max(axis=1)
        return self.periods[distance.argmin()] if distance.min() <= TOLERANCE * demand.max() else None


@dataclass(frozen=True, eq=False)
class LinkOdds(cc.Independent):
    names: tuple[str, ...] = field(kw_only=True)  # of the entries
    notes: tuple[str, ...] = field(kw_only=True)


def odds_of(
    graph: Graph, problem: cp.Problem, failed: cp.Parameter, chances: Floats, notes: tuple[str, ...]
) -> LinkOdds:
    """From the `chances` of the links and then the nodes: over `failed`, or over the graph's outages if it has any."""
    links, nodes = np.split(chances, [len(graph.tail)])
    if not graph.outages:
        return LinkOdds(failed, links, names=tuple(graph.labels), notes=notes)
    each = np.r_[[links[group].max() for group in graph.failure_groups.values()], nodes[graph.at_risk]]
    return LinkOdds(problem.param_dict[OUTAGE], each, names=tuple(n for n, _ in graph.outages), notes=notes)


def failures_in(
    graph: Graph, scenario: cc.Scenario, failed: cp.Parameter, uncertainty: cc.UncertaintySet | None
) -> tuple[Floats, tuple[str, ...]]:
    """For each link, 1 if it is down in the scenario; and the nodes, groups or outages that cause that."""
    down, causes = np.array(scenario.get(failed, failed.value), dtype=float), list(scenario.causes)
    for values in (scenario[p] for p in scenario if p.name() == OUTAGE):
        for name, links in compress(graph.outages, values):
            down[links] = 1.0
            causes.append(name)
    for factor in _factors(uncertainty):
        if isinstance(factor, FailingLinksAndNodes):  # its scenarios say only which links are down
            lost = [node for node in factor.nodes if (links := graph.touching[node]) and down[links].all()]
            lost.sort(key=lambda node: -len(graph.touching[node]))
            causes += [graph.names[node] for node in lost[: factor.most_nodes]]
    return down, tuple(causes)


def _factors(uncertainty: cc.UncertaintySet | None) -> tuple[cc.UncertaintySet, ...]:
    factors = getattr(uncertainty, "factors", None)  # of a product; an ellipsoid's are numbers
    if isinstance(factors, tuple) and all(isinstance(factor, cc.UncertaintySet) for factor in factors):
        return factors
    return () if uncertainty is None else (uncertainty,)


def history_in(uncertainty: cc.UncertaintySet | None) -> History | None:
    return next((factor for factor in _factors(uncertainty) if isinstance(factor, History)), None)


def premise_of(uncertainty: cc.UncertaintySet | None, failed: cp.Parameter) -> str:
    """A clause such as 'if any 2 links fail'."""
    clauses = [_clause(factor, failed) for factor in _factors(uncertainty)]
    return f"if {' and '.join(clauses)}" if clauses else "in the given scenarios"


def _clause(factor: cc.UncertaintySet, failed: cp.Parameter) -> str:
    if isinstance(factor, FailingLinks | FailingGroups | History):
        return factor.premise
    fails = [parameter.id == failed.id for parameter in factor.parameters]
    if isinstance(factor, cc.Binary) and all(fails) and not factor.constraints and np.all(factor.among):
        count = factor.at_most if factor.exactly is None else factor.exactly
        if count:
            return f"any {counted(int(count), 'link')} {'fail' if count > 1 else 'fails'}"
    subjects = ["links fail"] * any(fails) + ["demand varies"] * (not all(fails))
    return f"{' and '.join(subjects)} within the given set"


class FailureSets:
    """Builds the sets over `failed` in which `at_most` or `exactly` so many links, nodes or groups fail."""

    def __init__(self, graph: Graph, failed: cp.Parameter, at_most: object, exactly: object) -> None:
        if (at_most is None) == (exactly is None):
            raise UsageError("Say how many fail with one of at_most= and exactly=.")
        self.graph, self.failed = graph, failed
        self.word, self.count = ("at_most", at_most) if exactly is None else ("exactly", exactly)

    def of_links(self) -> cc.UncertaintySet:
        graph, failed, quotas = self.graph, self.failed, _quotas(self.graph, self.count)
        among = None if graph.can_fail.all() else graph.can_fail
        premise = _fail(_links_in_words(graph, quotas))
        if len(quotas) > 1:
            rows = [*self._counting(failed, quotas), *self._together(failed)]
            return FailingLinks(failed, rows, among=among, premise=premise)
        if graph.shares_failures:
            return FailingGroups(failed, graph.failure_groups, premise=premise, **{self.word: quotas[0][1]})
        return FailingLinks(failed, among=among, premise=premise, **{self.word: quotas[0][1]})

    def of_nodes(self, among: Names) -> cc.UncertaintySet:
        groups = {self.graph.names[node]: self.graph.touching[node] for node in self._nodes(among)}
        return self._of_named(groups, "node", is_listed=among is not None)

    def of_groups(self, groups: LinkGroups) -> cc.UncertaintySet:
        if not isinstance(groups, Mapping):
            raise UsageError("groups must map a name to links, such as {'flood': [('P1', 'W2')]}.")
        graph, members = self.graph, {}
        for name, keys in groups.items():
            if isinstance(keys, str) or not isinstance(keys, Iterable):
                raise UsageError(f"The group {name!r} must be a list of links, such as [('P1', 'W2')].")
            links = sorted({link for key in keys for link in graph.find_links(key) if graph.is_open[link]})
            if safe := [graph.labels[link] for link in links if not graph.can_fail[link]]:
                raise UsageError(f"The group {name!r} holds {listing(safe)}, marked as unable to fail.")
            members[str(name)] = links
        return self._of_named(members, "group", is_listed=True)

    def of_links_and_nodes(self, among: Names) -> cc.UncertaintySet:
        if not isinstance(pair := self.count, Sequence) or len(pair) != 2:
            raise UsageError(f"{self.word} must be a pair: the count of links, then the count of nodes.")
        graph, failed, nodes = self.graph, self.failed, self._nodes(among)
        node_count, quotas = _checked(pair[1], len(nodes), "node"), _quotas(graph, pair[0])
        down = cp.Variable(len(graph.tail), boolean=True, name="link_down")
        rows = [*self._counting(down, quotas), down <= 1.0 * graph.can_fail, *self._together(down)]
        causes: list[cp.Expression] = [down]
        if nodes:
            node_down = cp.Variable(len(nodes), boolean=True, name="node_down")
            rows += self._counting(node_down, [(np.arange(len(nodes)), node_count)])
            every_node = sp.eye_array(len(graph.names), format="csr")[:, nodes]
            if_open = sp.diags_array(graph.is_open.astype(float), format="csr")
            causes += [(if_open @ every_node[end]) @ node_down for end in (graph.tail, graph.head)]
        names = None if among is None else [graph.names[node] for node in nodes]
        premise = _fail(_links_in_words(graph, quotas), _named_in_words(node_count, "node", names))
        rows += [failed <= sum(causes), *(failed >= cause for cause in causes)]
        return FailingLinksAndNodes(failed, rows, premise=premise, nodes=nodes, most_nodes=node_count)

    def _of_named(self, groups: dict[str, list[int]], noun: str, is_listed: bool) -> cc.UncertaintySet:
        number = _checked(self.count, len(groups), noun)
        premise = _fail(_named_in_words(number, noun, list(groups) if is_listed else None))
        if not groups:
            return FailingLinks(self.failed, at_most=0, premise=premise)
        return FailingGroups(self.failed, groups, premise=premise, **{self.word: number})

    def _counting(self, down: cp.Expression, quotas: list[tuple[Indices, int]]) -> list[cp.Constraint]:
        sums = [(cp.sum(down[members]), number) for members, number in quotas if members.size]
        return [total == number if self.word == "exactly" else total <= number for total, number in sums]

    def _together(self, down: cp.Expression) -> list[cp.Constraint]:
        """The links of a failure group follow its first, which is the one that is counted."""
        groups = self.graph.failure_groups.values()
        pairs = np.array([(link, group[0]) for group in groups for link in group[1:]])
        return [down[pairs[:, 0]] == down[pairs[:, 1]]] if pairs.size else []

    def _nodes(self, among: Names) -> list[int]:
        if among is None:
            return list(self.graph.fallible_nodes.tolist())
        return list(dict.fromkeys(map(self.graph.find_node, [among] if isinstance(among, str) else among)))


def _fail(*subjects: tuple[int, str]) -> str:
    """The premise, from how many of each kind fail and what they are called."""
    total = sum(count for count, _ in subjects)
    named = " and ".join(words for count, words in subjects if count) or "nothing"
    return f"{named} {'fail' if total > 1 else 'fails'}"


def _links_in_words(graph: Graph, quotas: list[tuple[Indices, int]]) -> tuple[int, str]:
    total = sum(count for _, count in quotas)
    if len(quotas) > 1:
        return total, f"any {counted(total, 'link')} ({' + '.join(str(n) for _, n in quotas)} by echelon)"
    among = f" (of the {len(quotas[0][0]):,} that can)" if (graph.is_open & ~graph.can_fail).any() else ""
    return total, f"any {counted(total, 'link')}{among}"


def _named_in_words(count: int, noun: str, names: list[str] | None) -> tuple[int, str]:
    if names is None:
        return count, f"any {counted(count, noun)}"
    if len(names) > 4:
        return count, f"any {counted(count, noun)} of the {len(names):,} listed"
    return count, f"any {counted(count, noun)} among {listing(names)}"


def _quotas(graph: Graph, counts: object) -> list[tuple[Indices, int]]:
    """Pairs of the links that can fail and how many of them do: one pair, or one for each echelon."""
    first = np.array([group[0] for group in graph.failure_groups.values()], dtype=np.intp)
    if isinstance(counts, str) or not np.iterable(counts):
        return [(first, _checked(counts, first.size, "link"))]
    wanted, found = list(counts), echelons(graph)
    if len(wanted) != len(found):
        raise UsageError(
            f"Got {counted(len(wanted), 'count')} of failures, but the links form "
            f"{counted(len(found), 'echelon')} ({listing(found)}). Give a count for each, or one for all."
        )
    fallible = {name: np.intersect1d(links, first) for name, links in found.items()}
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
