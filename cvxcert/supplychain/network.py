"""A supply-chain network, and the ways in and out of it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from cvxcert import UsageError
from cvxcert.supplychain import exchange, reading
from cvxcert.supplychain.echelons import echelons
from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import writing
from cvxcert.supplychain.files.cells import is_number
from cvxcert.supplychain.files.headers import LINK_ROLES, NODE, NODE_ROLES, Columns, candidates, checked
from cvxcert.supplychain.files.sheets import Source, open_sheets
from cvxcert.supplychain.files.table import Table, find_table, from_frame, role_score
from cvxcert.supplychain.generate import random_frames
from cvxcert.supplychain.graph import Floats, Graph
from cvxcert.supplychain.wording import counted


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Directed links with capacities, and nodes with demand. It never changes once made.

    Make one with `read`, `from_frames`, `from_networkx`, `random` or `example`. A node with no incoming
    link and no demand is a supplier, without limit unless the demand table gives it a `supply`.

    >>> from cvxcert import supplychain as sc
    >>> sc.Network.from_frames({"from": ["S", "W"], "to": ["W", "R"], "capacity": [9, 7]}, {"R": 5})
    <Network: 3 nodes, 2 links, 1 supplier, demand 5 at 1 node>
    """

    _graph: Graph
    _link_table: Table
    _node_table: Table
    _decimal: str | None  # the decimal mark, if the user gave it

    @classmethod
    def read(
        cls,
        links: Source,
        demand: Source | None = None,
        *,
        columns: Columns | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Read CSV, TSV or xlsx files; leave `demand` out for one workbook that holds both tables.

        `columns` maps a role to its header, as in `{"source": "Ship from"}`, or to None to do without it.
        `decimal` is `"."` or `","`, for files that leave it open. `"book.xlsx#name"` picks a sheet.

        >>> from io import StringIO
        >>> from cvxcert import supplychain as sc
        >>> links, demand = StringIO("From;To;Daily Capacity\\n007;NA;12,5"), StringIO("Store,Demand\\nNA,9")
        >>> sc.Network.read(links, demand).links
          source target  capacity
        0    007     NA      12.5
        """
        named = checked(columns, LINK_ROLES + NODE_ROLES)
        sheets = open_sheets(links)
        link_table = find_table(sheets, role_score(LINK_ROLES, named), "links arcs edges lanes routes")
        if demand is None and link_table.origin.sheet is None:
            raise InputError(f"{link_table.origin}: this is no workbook, so the demand needs its own file.")
        if demand is not None:
            sheets = open_sheets(demand)
        elif len(sheets) == 1 and link_table.origin.path:  # the links' sheet was picked by name
            sheets = open_sheets(link_table.origin.path)
        spare = [sheet for sheet in sheets if sheet.origin != link_table.origin]
        node_table = find_table(spare or sheets, role_score(NODE_ROLES, named), "demand demands nodes")
        return cls._of(link_table, node_table, named, decimal)

    @classmethod
    def from_frames(
        cls, links: Any, demand: Any, *, columns: Columns | None = None, decimal: str | None = None
    ) -> Self:
        """Take two DataFrames with the columns of the files. `demand` may also be a Series or a dict.

        >>> import pandas as pd
        >>> from cvxcert import supplychain as sc
        >>> links = pd.DataFrame({"origin": ["S"], "destination": ["R"], "capacity": [9]})
        >>> sc.Network.from_frames(links, {"R": 5}).demand.to_dict()
        {'R': 5.0}
        """
        named = checked(columns, LINK_ROLES + NODE_ROLES)
        by_name = isinstance(demand, Mapping) and all(
            is_number(v) or isinstance(v, str) for v in demand.values()
        )
        if by_name or isinstance(demand, pd.Series):
            demand = pd.DataFrame(list(demand.items()), columns=["node", "demand"], dtype=object)
        node_table = from_frame(demand, "the demand table")
        if not candidates(node_table.header, NODE, named)[1]:
            node_table = from_frame(demand, "the demand table", keep_index=True)
        return cls._of(from_frame(links, "the links table"), node_table, named, decimal)

    @classmethod
    def from_networkx(cls, graph: Any, *, columns: Columns | None = None) -> Self:
        """Take a DiGraph or MultiDiGraph, whose edge and node attributes are the columns of the files.

        As in NetworkX, an edge without a capacity is unlimited, and a negative demand is a supply.

        >>> import networkx as nx
        >>> from cvxcert import supplychain as sc
        >>> graph = nx.DiGraph([("S", "R", {"capacity": 9})])
        >>> graph.nodes["R"]["demand"] = 5
        >>> sc.Network.from_networkx(graph).suppliers
        ('S',)
        """
        named = checked(columns, LINK_ROLES + NODE_ROLES)
        links, nodes = exchange.to_frames(graph, named)
        ends = {"source": "source", "target": "target", "node": "node"}
        tables = from_frame(links, "the graph's edges"), from_frame(nodes, "the graph's nodes")
        return cls._of(*tables, {**named, **ends}, None)

    @classmethod
    def random(
        cls,
        sizes: Sequence[int] | str = "T1",
        density: float | None = None,
        *,
        capacity: tuple[float, float] = (10, 50),
        demand: tuple[float, float] = (20, 40),
        seed: int | np.random.Generator | None = None,
    ) -> Self:
        """Layers of `sizes` nodes, or the sizes of the paper's networks `"T1"` to `"T7"`.

        Each link between neighbouring layers exists with probability `density` (by default 1, or the
        paper's), and no node is left without one. Capacities and demands are uniform in their ranges.

        >>> from cvxcert import supplychain as sc
        >>> sc.Network.random((4, 3, 2, 2), seed=0)
        <Network: 11 nodes, 22 links, 4 suppliers, demand ... at 2 nodes>
        """
        return cls.from_frames(*random_frames(sizes, density, capacity, demand, seed))

    @classmethod
    def example(cls) -> Self:
        """The small made-up network that `cvxcert demo` certifies.

        >>> from cvxcert import supplychain as sc
        >>> sc.Network.example().suppliers
        ('Antwerp', 'Hamburg', 'Genoa')
        """
        folder = Path(__file__).with_name("example")
        return cls.read(folder / "links.csv", folder / "demand.csv")

    @classmethod
    def _of(cls, links: Table, nodes: Table, columns: Columns, decimal: str | None) -> Self:
        links, nodes = reading.prepared(links, nodes, columns, decimal)
        return cls(reading.build_graph(links, nodes), links, nodes, decimal)

    @property
    def links(self) -> pd.DataFrame:
        """A copy of the links: source, target, capacity, can_fail and echelon if given, and the rest.

        >>> from cvxcert import supplychain as sc
        >>> list(sc.Network.example().links.columns)
        ['source', 'target', 'capacity', 'mode']
        """
        graph, roles = self._graph, self._link_table.roles
        known: dict[str, Any] = {"source": graph.named(graph.tail), "target": graph.named(graph.head)}
        known["capacity"] = graph.capacity
        if not graph.can_fail.all() or "can_fail" in roles:
            known["can_fail"] = graph.can_fail
        if "echelon" in roles:
            known["echelon"] = graph.stated_echelons
        return _frame(known, self._link_table)

    @property
    def nodes(self) -> pd.DataFrame:
        """A copy of the demand table: node, demand, supply and throughput if given, and the rest.

        `Network.from_frames(network.links, network.nodes)` is the same network.

        >>> from cvxcert import supplychain as sc
        >>> list(sc.Network.example().nodes.columns)
        ['node', 'demand']
        """
        graph, table = self._graph, self._node_table
        known: dict[str, Any] = {"node": graph.named(graph.demand_node)}
        known["demand"] = np.nan_to_num(table.amounts(table.roles["demand"], blank=True, signed=True))
        for role, at in table.roles.items():
            if role in ("supply", "throughput"):
                known[role] = table.amounts(at, limit=True, blank=True)
            elif role not in known:
                known[role.removeprefix("node_")] = table.typed(at)
        return _frame(known, table)

    @property
    def demand(self) -> pd.Series:
        """The demand by node, in the order of the demand table's rows and of `model.demand`.

        >>> from cvxcert import supplychain as sc
        >>> float(sc.Network.example().demand["Paris"])
        40.0
        """
        names = pd.Index(self._graph.named(self._graph.demand_node), name="node")
        return pd.Series(self._graph.demand, names, name="demand", copy=True)

    @property
    def suppliers(self) -> tuple[str, ...]:
        """The nodes where goods enter the network.

        >>> from cvxcert import supplychain as sc
        >>> sc.Network.random((2, 3)).suppliers
        ('S1', 'S2')
        """
        return tuple(self._graph.named(np.flatnonzero(self._graph.supply > 0)))

    def echelons(self) -> dict[str, list[int]]:
        """The positions of each echelon's links, upstream first. Refuses, with the reason, if unclear.

        >>> from cvxcert import supplychain as sc
        >>> sc.Network.random((2, 1, 3)).echelons()
        {'1': [0, 1], '2': [2, 3, 4]}
        """
        return {name: links.tolist() for name, links in echelons(self._graph).items()}

    def to_networkx(self) -> Any:
        """A DiGraph, or a MultiDiGraph if some links are parallel, with the columns as attributes.

        >>> from cvxcert import supplychain as sc
        >>> sc.Network.example().to_networkx().nodes["Paris"]
        {'demand': 40.0}
        """
        return exchange.to_graph(self.links, self.nodes)

    def write(
        self,
        links: str | os.PathLike[str],
        demand: str | os.PathLike[str] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write the tables as .csv, .tsv or .xlsx, with the headers and other columns that they came with.

        Without `demand`, a workbook gets both tables and a text file only the links. A file that this
        network was read from is replaced only with `overwrite=True`.

        >>> import tempfile
        >>> from cvxcert import supplychain as sc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sc.Network.example().write(f"{folder}/network.xlsx")
        ...     sc.Network.read(f"{folder}/network.xlsx").suppliers
        ('Antwerp', 'Hamburg', 'Genoa')
        """
        first = Path(links).expanduser()
        second = first if demand is None else Path(demand).expanduser()
        files = {first: {"links": self._link_table}}
        if not writing.same_file(first, second):
            files[second] = {"demand": self._node_table}
        elif writing.is_workbook(first):
            files[first]["demand"] = self._node_table
        elif demand is not None:
            raise UsageError(f"{first} cannot hold both tables: give two files, or one .xlsx workbook.")
        inputs = [table.origin.path for table in (self._link_table, self._node_table) if table.origin.path]
        writing.write_tables(files, [] if overwrite else inputs)

    def _with_capacity(self, capacity: Floats) -> Self:
        table = self._link_table.with_column("capacity", capacity.tolist())
        return replace(self, _graph=replace(self._graph, capacity=capacity), _link_table=table)

    def __repr__(self) -> str:
        graph = self._graph
        return (
            f"<Network: {counted(len(graph.names), 'node')}, {counted(len(graph.tail), 'link')}, "
            f"{counted(len(self.suppliers), 'supplier')}, demand {graph.demand.sum():g} "
            f"at {counted(int(np.count_nonzero(graph.demand)), 'node')}>"
        )


def graph_of(network: Network) -> Graph:
    if not isinstance(network, Network):
        raise UsageError(f"Expected a Network, such as Network.read gives, not a {type(network).__name__}.")
    return network._graph


def _frame(known: dict[str, Any], table: Table) -> pd.DataFrame:
    others = {f"unused {name}" if name in known else name: v for name, v in table.others().items()}
    return pd.DataFrame(known | others, copy=True)
