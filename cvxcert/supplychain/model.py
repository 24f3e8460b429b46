"""The metrics as CVXPY problems, with the uncertainty sets that go with them."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.files.headers import Columns
from cvxcert.supplychain.formulation import uncertainty
from cvxcert.supplychain.formulation.flows import route, shortfall
from cvxcert.supplychain.formulation.uncertainty import Counts, History, LinkGroups, LinkOdds, Names
from cvxcert.supplychain.graph import Graph
from cvxcert.supplychain.networks.history import read_history
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.networks.prices import Chances, Costs, read_costs, read_probabilities
from cvxcert.supplychain.reports.diagnosis import Metric
from cvxcert.supplychain.reports.report import Report, build_report


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A network's inner problem, as `lost_demand`, `utilization` and `total_cost` build it.

    Where a set leaves out ``failed`` or ``demand``, nothing fails, or the demand is the table's.

    Attributes
    ----------
    network : Network
        What it was built from.
    metric : {"lost_demand", "utilization", "cost"}
        What ``problem`` minimises.
    problem : cvxpy.Problem
        The best response to one scenario.
    failed : cvxpy.Parameter
        An entry for each row of the links table: 1 if the link is down.
    demand : cvxpy.Parameter
        An entry for each row of the demand table, as in ``network.demand``.

    Examples
    --------
    >>> import cvxcert as cc
    >>> from cvxcert import supplychain as sc
    >>> model = sc.lost_demand(sc.Network.example())
    >>> round(cc.certify(model.problem, model.link_failures(at_most=2)).bound, 6)
    25.0
    """

    network: Network
    metric: Metric
    problem: cp.Problem
    failed: cp.Parameter
    demand: cp.Parameter
    _costs: Costs | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading the network, and which columns this model does not use.

        >>> from cvxcert import supplychain as sc
        >>> sc.lost_demand(sc.Network.example()).notes[-1]
        "Columns of the links that were not used: 'mode'."
        """
        return self._notes()

    def _notes(self, *chances: Chances) -> tuple[str, ...]:
        read = [each for each in (*chances, self._costs) if each is not None]
        of_links = [at for each in read for at in each.link_columns]
        of_nodes = [at for each in read for at in each.node_columns]
        return (*(note for each in read for note in each.notes), *self.network._notes(of_links, of_nodes))

    def _failures(self, at_most: object, exactly: object) -> uncertainty.FailureSets:
        return uncertainty.FailureSets(graph_of(self.network), self.failed, at_most, exactly)

    def link_failures(
        self, *, at_most: Counts | None = None, exactly: Counts | None = None
    ) -> cc.UncertaintySet:
        """The set over ``failed`` in which some links fail. A closed link is not counted.

        A two-way link fails as one, and so do rows that share an ID.

        Parameters
        ----------
        at_most, exactly : int, or sequence of int
            How many fail: one count for all links, or a count for each echelon, upstream first.

        Raises
        ------
        UsageError
            Unless just one of ``at_most`` and ``exactly`` is given, with no more than can fail; or if the
            echelons are unclear.

        Examples
        --------
        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> result = cc.certify(model.problem, model.link_failures(exactly=(1, 1, 1)))
        >>> int(result.scenario[model.failed].sum())
        3
        """
        return self._failures(at_most, exactly).of_links()

    def node_failures(
        self, *, at_most: int | None = None, exactly: int | None = None, among: Names = None
    ) -> cc.UncertaintySet:
        """The scenarios in which some nodes fail, and with them all their links.

        The result and the errors are as for `link_failures`. An unknown name is refused too.

        Parameters
        ----------
        at_most, exactly : int
            How many fail.
        among : iterable of names, optional
            The nodes that can fail: by default, all that ship.

        Examples
        --------
        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> cc.certify(model.problem, model.node_failures(at_most=2, among=["Reims", "Lyon"])).scenario.causes
        ('Reims', 'Lyon')
        """
        return self._failures(at_most, exactly).of_nodes(among)

    def group_failures(
        self, groups: LinkGroups, *, at_most: int | None = None, exactly: int | None = None
    ) -> cc.UncertaintySet:
        """The scenarios in which named groups of links fail together.

        The result and the errors are as for `link_failures`. A link that is unknown or cannot fail is refused too.

        Parameters
        ----------
        groups : mapping
            From each name to its links. A link is a ``(source, target)`` pair, which covers its parallel
            links too, a label as in a report, or its position in the links table.
        at_most, exactly : int
            How many groups fail.

        Examples
        --------
        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> events = {"flood": [("Reims", "Paris"), ("Lyon", "Paris")], "strike": [("Genoa", "Turin")]}
        >>> cc.certify(model.problem, model.group_failures(events, at_most=1)).scenario.causes
        ('flood',)
        """
        return self._failures(at_most, exactly).of_groups(groups)

    def link_and_node_failures(
        self,
        *,
        at_most: tuple[Counts, int] | None = None,
        exactly: tuple[Counts, int] | None = None,
        among: Names = None,
    ) -> cc.UncertaintySet:
        """The scenarios in which links and nodes fail at once.

        The result and the errors are as for `node_failures`.

        Parameters
        ----------
        at_most, exactly : pair
            The count of links, as in `link_failures`, and then that of nodes.
        among : iterable of names, optional
            The nodes that can fail: by default, all that ship.

        Examples
        --------
        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> both = model.link_and_node_failures(at_most=(1, 1), among=["Reims"])
        >>> cc.certify(model.problem, both, threshold=20).holds
        False
        """
        return self._failures(at_most, exactly).of_links_and_nodes(among)

    def link_odds(self, probability: ArrayLike | None = None) -> LinkOdds:
        """Each link is down with its own probability, independently of the others.

        A link that is closed, or marked as unable to fail, is never down. Rows that share an ID are down together,
        and a site with a probability of its own takes its links down too.

        Parameters
        ----------
        probability : float or array, optional
            In place of the links' ``failure_probability`` column: one number, or one for each link.

        Returns
        -------
        Independent
            For `cvxcert.probability`. It is over ``failed``, or with shared IDs or such sites over another
            Parameter of ``problem``, whose entries are its ``names``. Its ``notes`` are the model's.

        Raises
        ------
        InputError
            If a cell of the column is empty, or no probability.
        UsageError
            If there is neither a column nor an argument, or the argument is no probability.

        Examples
        --------
        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> links = {"from": ["A", "B"], "to": ["R", "R"], "capacity": [9, 9]}
        >>> model = sc.lost_demand(sc.Network.from_frames(links, {"R": 5}))
        >>> round(cc.probability(model.problem, model.link_odds(0.1), threshold=0).upper, 6)
        0.01
        """
        chances = read_probabilities(self.network, probability)
        notes = self._notes(chances)
        return uncertainty.odds_of(graph_of(self.network), self.problem, self.failed, chances.down, notes)

    def demand_hull(
        self, history: Any, expand: float = 0.0, *, columns: Columns | None = None, decimal: str | None = None
    ) -> cc.UncertaintySet:
        """A `cvxcert.Hull` over ``demand``: every mix of the demands of past periods.

        Parameters
        ----------
        history : path, DataFrame or array
            A table in one of the shapes of docs/files.md, or an array with a row for each period.
        expand : float
            Each period is moved to ``mean + (1 + expand) * (point - mean)``, and clipped at 0.
        columns : mapping, optional
            The headers of the ``node``, ``demand``, ``period``, ``product`` and ``origin`` of a long table.
        decimal : {".", ","}, optional
            The decimal mark, for numbers that leave it open.

        Raises
        ------
        InputError
            If the table is wrong, lacks a node, or has a row or column that is no period, such as a total.
        UsageError
            If ``expand`` is below -1.

        Examples
        --------
        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> round(cc.certify(model.problem, model.demand_hull([[90, 0, 0, 0], [0, 61, 0, 0]])).bound, 6)
        5.0
        """
        if not isinstance(expand, int | float | np.number) or not -1 <= expand < np.inf:
            raise UsageError(f"expand must be a number, -1 or more, not {expand!r}.")
        past = read_history(history, self.network, columns, decimal)
        return History(
            self.demand,
            np.maximum(0.0, past.points + expand * (past.points - past.points.mean(axis=0))),
            periods=tuple(past.labels),
            expand=float(expand),
            notes=tuple(past.notes),
            inputs=() if past.path is None else (past.path,),
        )

    def report(self, result: cc.Result | cc.Violation) -> Report:
        """The `Report` of a result or a violation: what fails, who goes short, what is congested.

        Parameters
        ----------
        result : Result or Violation
            As `cvxcert.certify`, `cvxcert.violations` or `cvxcert.worst` gave it for ``problem``.

        Raises
        ------
        UsageError
            If the result is about another model, or a Parameter's value has changed since.
        SolverError
            If its scenario cannot be solved again.

        Examples
        --------
        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> model.report(cc.certify(model.problem, model.link_failures(at_most=2))).verdict
        'At worst, 25 of 106 units of demand (23.6%) are lost if any 2 links fail.'
        """
        parameters = (self.failed, self.demand)
        return build_report(result, self.network, self.metric, self._costs, *parameters, self.notes)

    def __repr__(self) -> str:
        return f"<Model: {self.metric.replace('_', ' ')} of {self.network!r}>"


def lost_demand(network: Network, *, slack: bool = False) -> Model:
    """The `Model` of the least total demand that goes unmet.

    It is ``min sum(short)`` over ``short >= 0`` and the flows, subject to ``inflow - outflow == demand - short`` at
    each node and ``flow <= capacity * (1 - failed)`` on each link, within the supply and throughput limits.

    Parameters
    ----------
    network : Network
        The links and the demand.
    slack : bool
        Use formulation (14) of Chandra and Kim's paper, which has the same value.

    Raises
    ------
    UsageError
        If ``network`` is no `Network`.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> network = sc.Network.from_frames({"from": ["S"], "to": ["R"], "capacity": [8]}, {"R": 10})
    >>> float(sc.lost_demand(network).problem.solve("HIGHS"))
    2.0
    """
    graph = graph_of(network)
    failed, demand = parameters(graph)
    short = cp.Variable(demand.size, nonneg=True, name="short")
    # No row keeps `short` below the demand: a surplus would cost as much as the shortage that it covers.
    flows = route(graph, failed, demand - short, slack=slack)
    problem = cp.Problem(cp.Minimize(cp.sum(short)), flows.constraints)
    return Model(network, "lost_demand", problem, failed, demand)


def utilization(network: Network, *, slack: bool = False) -> Model:
    """The `Model` of the least load on the busiest link, supply or throughput, as a share of its limit.

    It is ``min level`` subject to ``inflow - outflow == demand`` at each node, ``flow <= level * capacity *
    (1 - failed)`` on each link, and ``level`` times each supply and throughput limit.
    It is at most 1 exactly when no demand need be lost, and infinite when a node with demand is cut off.

    Parameters
    ----------
    network, slack
        As for `lost_demand`.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> network = sc.Network.from_frames({"from": ["S"], "to": ["R"], "capacity": [8]}, {"R": 10})
    >>> float(sc.utilization(network).problem.solve("HIGHS"))
    1.25
    """
    graph = graph_of(network)
    failed, demand = parameters(graph)
    level = cp.Variable(nonneg=True, name="utilization")
    flows = route(graph, failed, demand, level=level, slack=slack)
    return Model(network, "utilization", cp.Problem(cp.Minimize(level), flows.constraints), failed, demand)


def total_cost(network: Network, shortage_cost: ArrayLike | None = None) -> Model:
    """The `Model` of the least cost of shipping and of shortage together.

    It is ``min shipping_cost @ flow + shortage_cost @ short``, subject to the constraints of `lost_demand` and
    ``short <= demand``.

    Shipping costs come from the links' ``shipping_cost`` column. Demand that has no shortage cost must be
    met, and the cost is infinite in a scenario where it cannot be.

    Parameters
    ----------
    network : Network
        The links and the demand.
    shortage_cost : float or array, optional
        For a unit that is not delivered, in place of the demand table's ``shortage_cost`` column: one
        number, or one for each entry of ``network.demand``.

    Raises
    ------
    InputError
        If a cost in a table is empty, negative or no number, or two columns could each hold it.
    UsageError
        If nothing has a cost, or ``shortage_cost`` is negative or of the wrong length.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> links = {"from": ["S"], "to": ["R"], "capacity": [8], "unit cost": [3]}
    >>> float(sc.total_cost(sc.Network.from_frames(links, {"R": 10}), shortage_cost=50).problem.solve("HIGHS"))
    124.0
    """
    graph, costs = graph_of(network), read_costs(network, shortage_cost)
    failed, demand = parameters(graph)
    short, penalty, caps = shortfall(demand, costs.shortage)
    flows = route(graph, failed, demand - short)
    cost = costs.shipping[graph.arcs.link] @ flows.flow + penalty
    problem = cp.Problem(cp.Minimize(cost), [*flows.constraints, *caps])
    return Model(network, "cost", problem, failed, demand, costs)


def parameters(graph: Graph) -> tuple[cp.Parameter, cp.Parameter]:
    failed = cp.Parameter(len(graph.tail), name="failed", value=np.zeros(len(graph.tail)))
    return failed, cp.Parameter(len(graph.demand), name="demand", nonneg=True, value=graph.demand.copy())
