"""A supply-chain network, and the ways in and out of it."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from cvxcert import UsageError
from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import headers, writing
from cvxcert.supplychain.files.headers import ROLES, Columns, is_unnamed
from cvxcert.supplychain.files.options import Options, checked
from cvxcert.supplychain.files.sheets import Provenance, Source
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import Floats, Graph, Mask, echelons
from cvxcert.supplychain.networks import networkx_graphs, reading, roles
from cvxcert.supplychain.networks.building import NodeRows, build_graph
from cvxcert.supplychain.networks.generate import random_frames
from cvxcert.supplychain.networks.notes import notes_on, unused_columns
from cvxcert.supplychain.networks.sites import joined
from cvxcert.supplychain.wording import counted

Repeats = Literal["refuse", "sum"]


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Links with capacities, and nodes with demand. It never changes once made.

    Make one with `read`, `from_frames`, `from_networkx`, `random` or `example`. A node with no incoming
    link and no demand is a supplier, without limit unless the demand table gives it a `supply`.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> sc.Network.from_frames({"from": ["S", "W"], "to": ["W", "R"], "capacity": [9, 7]}, {"R": 5})
    <Network: 3 nodes, 2 links, 1 supplier, demand 5 at 1 node>
    """

    _graph: Graph
    _rows: NodeRows
    _link_table: Table
    _node_table: Table  # the demand, and under it the sites
    _tables: Sequence[Table]  # as they were read: the links, the demand, and any tables of sites

    @classmethod
    def read(
        cls,
        links: Source,
        demand: Source | None = None,
        *,
        columns: Columns | None = None,
        decimal: str | None = None,
        repeats: Repeats = "refuse",
        sites: Source | None = None,
        ignore: Collection[str] = (),
        encoding: str | None = None,
    ) -> Self:
        """Read CSV, TSV or xlsx files.

        Parameters
        ----------
        links : path or open file
            The table of links. ``"book.xlsx#name"`` picks a sheet.
        demand : path or open file, optional
            The table of demand. Leave it out for one workbook that holds both.
        columns : mapping, optional
            From a role to its header, as in ``{"source": "Ship from"}``, or to ``None`` to do without it.
        decimal : {".", ","}, optional
            The decimal mark, for numbers that leave it open.
        repeats : {"refuse", "sum"}
            With ``"sum"``, the demands of a node's rows are added up, as in a list of orders.
        sites : path or open file, optional
            A table of the sites' supply, status and so on. A workbook's sheets of sites are found without it.
        ignore : list of str
            What to pass over, as a refusal names it: ``"links:Old capacity"``, ``"sheet:Contacts"``.
        encoding : str, optional
            Of the text files and of a history, if it is not UTF-8, UTF-16 or Windows-1252.

        Returns
        -------
        Network

        Raises
        ------
        InputError
            If a table is wrong or ambiguous. The message gives the place and the cause.
        UsageError
            If an option is not one of those above.

        Examples
        --------
        >>> from io import StringIO
        >>> from cvxcert import supplychain as sc
        >>> links, demand = StringIO("From;To;Daily Capacity\\n007;NA;12,5"), StringIO("Store,Demand\\nNA,9")
        >>> sc.Network.read(links, demand).links
          source target  capacity
        0    007     NA      12.5
        """
        options = Options(checked(columns, ROLES), decimal, repeats, ignore, encoding)
        return cls._of(reading.from_files(links, demand, sites, options))

    @classmethod
    def from_frames(
        cls,
        links: Any,
        demand: Any,
        *,
        columns: Columns | None = None,
        decimal: str | None = None,
        repeats: Repeats = "refuse",
        sites: Any = None,
        ignore: Collection[str] = (),
    ) -> Self:
        """Take two DataFrames with the columns of the files.

        The result and the errors are as for `read`.

        Parameters
        ----------
        links : DataFrame, or what makes one
            The table of links.
        demand : DataFrame, Series or dict
            The table of demand, or the demand by node.
        sites : DataFrame, optional
            The table of sites.
        columns, decimal, repeats, ignore
            As in `read`.

        Examples
        --------
        >>> import pandas as pd
        >>> from cvxcert import supplychain as sc
        >>> links = pd.DataFrame({"origin": ["S"], "destination": ["R"], "capacity": [9]})
        >>> sc.Network.from_frames(links, {"R": 5}).demand.to_dict()
        {'R': 5.0}
        """
        options = Options(checked(columns, ROLES), decimal, repeats, ignore)
        return cls._of(reading.from_frames(links, demand, sites, options))

    @classmethod
    def from_networkx(
        cls, graph: Any, *, columns: Columns | None = None, ignore: Collection[str] = ()
    ) -> Self:
        """Take a NetworkX graph, whose edge and node attributes are the columns of the files.

        As in NetworkX, an edge without a capacity is unlimited, and a negative demand is a supply.
        The result and the errors are as for `read`.

        Parameters
        ----------
        graph : networkx graph
            It may have parallel edges. Those of an undirected graph are two-way links.
        columns, ignore
            As in `read`.

        Examples
        --------
        >>> import networkx as nx
        >>> from cvxcert import supplychain as sc
        >>> graph = nx.DiGraph([("S", "R", {"capacity": 9})])
        >>> graph.nodes["R"]["demand"] = 5
        >>> sc.Network.from_networkx(graph).suppliers
        ('S',)
        """
        links, nodes = networkx_graphs.to_frames(graph, columns or {})
        named = {**(columns or {}), "source": "source", "target": "target", "node": "node"}
        network = cls.from_frames(links, nodes, columns=named, ignore=ignore)
        if not graph.is_directed() and not network._graph.two_way.all():
            raise InputError(
                "The graph is undirected, so its one-way edges have no direction. Use a DiGraph."
            )
        return network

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
        """Draw a layered network at random.

        Parameters
        ----------
        sizes : sequence of int, or str
            The nodes in each layer, or ``"T1"`` to ``"T7"`` for the sizes in Chandra and Kim's paper.
        density : float, optional
            The probability of each link between neighbouring layers: 1, or the paper's. No node is left without one.
        capacity, demand : pair of float
            The ranges in which these are uniform.
        seed : int or numpy.random.Generator, optional
            Makes the draw repeatable.

        Returns
        -------
        Network

        Raises
        ------
        UsageError
            If a size, the density or a range is impossible.

        Examples
        --------
        >>> from cvxcert import supplychain as sc
        >>> sc.Network.random((4, 3, 2, 2), seed=0)
        <Network: 11 nodes, 22 links, 4 suppliers, demand ... at 2 nodes>
        """
        return cls.from_frames(*random_frames(sizes, density, capacity, demand, seed))

    @classmethod
    def example(cls) -> Self:
        """The small made-up network that `cvxcert demo` certifies.

        Returns
        -------
        Network

        Examples
        --------
        >>> from cvxcert import supplychain as sc
        >>> sc.Network.example().suppliers
        ('Antwerp', 'Hamburg', 'Genoa')
        """
        folder = Path(__file__).with_name("example")
        return cls.read(folder / "links.csv", folder / "demand.csv")

    @classmethod
    def _of(cls, tables: Sequence[Table]) -> Self:
        links, nodes = tables[0], joined(tables[1], tables[2:])
        return cls(*build_graph(links, nodes), links, nodes, tables)

    @property
    def links(self) -> pd.DataFrame:
        """A copy of the links: source, target, capacity, can_fail and echelon if given, and the rest.

        >>> from cvxcert import supplychain as sc
        >>> list(sc.Network.example().links.columns)
        ['source', 'target', 'capacity', 'mode']
        """
        graph, given = self._graph, self._link_table.roles
        known: dict[str, Any] = {"source": graph.named(graph.tail), "target": graph.named(graph.head)}
        known["capacity"] = graph.capacity
        if (graph.is_open & ~graph.can_fail).any() or "can_fail" in given:
            known["can_fail"] = roles.may_fail(self._link_table)
        if "echelon" in given:
            known["echelon"] = graph.stated_echelons
        switched = {"two_way": graph.two_way, "status": np.where(graph.is_open, "open", "closed")}
        known |= {role: values for role, values in switched.items() if self._link_table.named.get(role)}
        return _frame(known, self._link_table)

    @property
    def nodes(self) -> pd.DataFrame:
        """A copy of the demand table: node, demand, supply and throughput if given, and the rest.

        `Network.from_frames(network.links, network.nodes)` is the same network. Rows that were added up are one,
        and a table of sites is included.

        >>> from cvxcert import supplychain as sc
        >>> list(sc.Network.example().nodes.columns)
        ['node', 'demand']
        """
        graph, table, group = self._graph, self._node_table, self._rows.group
        known: dict[str, Any] = {"node": graph.named(self._rows.node)}
        known["demand"] = np.nan_to_num(table.amounts(table.roles["demand"], blank=True, signed=True))
        for role, at in table.roles.items():
            if role in ("supply", "throughput"):
                known[role] = table.limits(role)
            elif role in ("node_echelon", "isolated"):
                known[role.removeprefix("node_")] = table.typed(at)
            elif role == "node_status":
                known["status"] = np.where(graph.open_nodes[self._rows.node], "open", "closed")
        frame = _frame(known, table)
        if len(frame) == group.max() + 1:
            return frame
        rows = frame.groupby(group)
        merged, differs = rows.first(), rows.nunique() > 1
        # Such as an order's number, which is left out. A product may differ in letter case, and is kept.
        for name in frame.columns[differs.any()]:
            spellings = frame[name].astype(str).str.casefold().where(frame[name].notna())
            merged[name] = merged[name].mask(spellings.groupby(group).nunique() > 1)
        return merged.assign(demand=rows["demand"].sum())

    @property
    def demand(self) -> pd.Series:
        """The demand by node, in the order of the demand table's rows and of `model.demand`.

        Where a node has several rows, the index also has the product or the origin.

        >>> from cvxcert import supplychain as sc
        >>> float(sc.Network.example().demand["Paris"])
        40.0
        """
        keys = self._graph.row_keys
        names = pd.Index(keys["node"], name="node")
        names = names if names.is_unique else pd.MultiIndex.from_frame(pd.DataFrame(keys))
        return pd.Series(self._graph.demand, names, name="demand", copy=True)

    @property
    def suppliers(self) -> tuple[str, ...]:
        """The nodes where goods enter the network.

        >>> from cvxcert import supplychain as sc
        >>> sc.Network.random((2, 3)).suppliers
        ('S1', 'S2')
        """
        return tuple(self._graph.named(self._graph.suppliers))

    @property
    def labels(self) -> tuple[str, ...]:
        """What reports call each link, in the order of the links table and of `model.failed`.

        >>> from cvxcert import supplychain as sc
        >>> sc.Network.example().labels[0]
        'Antwerp -> Lille'
        """
        return tuple(self._graph.labels)

    def echelons(self) -> dict[str, list[int]]:
        """The positions of each echelon's links, upstream first.

        Returns
        -------
        dict
            From each echelon's name to the positions of its links in the links table.

        Raises
        ------
        UsageError
            If a link skips an echelon or lies on a cycle, and no column gives the echelons.

        Examples
        --------
        >>> from cvxcert import supplychain as sc
        >>> sc.Network.random((2, 1, 3)).echelons()
        {'1': [0, 1], '2': [2, 3, 4]}
        """
        return {name: links.tolist() for name, links in echelons(self._graph).items()}

    def to_networkx(self) -> Any:
        """The network as a NetworkX graph, with the columns as attributes.

        Returns
        -------
        networkx.DiGraph
            A ``MultiDiGraph`` if some links are parallel. A two-way link is one edge, with its attribute.

        Raises
        ------
        UsageError
            If NetworkX is not installed, or a node has several rows of demand.

        Examples
        --------
        >>> from cvxcert import supplychain as sc
        >>> sc.Network.example().to_networkx().nodes["Paris"]
        {'demand': 40.0}
        """
        return networkx_graphs.to_graph(self.links, self.nodes)

    def write(
        self,
        links: str | os.PathLike[str],
        demand: str | os.PathLike[str] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write the tables as .csv, .tsv or .xlsx, with the headers and other columns that they came with.

        Parameters
        ----------
        links : str or path
            The file for the links.
        demand : str or path, optional
            The file for the demand. Without it, a workbook gets both tables and a text file only the links.
        overwrite : bool
            Whether a file that this network was read from may be replaced.

        Raises
        ------
        UsageError
            If a file cannot be written, is an input, or would lose a sheet. Then none is written.

        Examples
        --------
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
        writing.write_tables(files, [] if overwrite else self._inputs())

    def _origins(self) -> list[Provenance]:
        return [table.origin for table in self._tables]

    def _inputs(self) -> list[Path]:
        return [origin.path for origin in self._origins() if origin.path]

    def _reopened(self, reopen: Mask) -> Self:
        """With these links open. An empty capacity becomes 0."""
        links = self._link_table
        for at in links.columns_as(headers.STATUS):
            word = next(compress(links.columns[at], self._graph.is_open), "open")  # the table's own
            links = links.changed(at, reopen, word)
        links = links.changed(links.roles["capacity"], reopen, self._graph.capacity)
        return replace(self, _graph=build_graph(links, self._node_table)[0], _link_table=links)

    def _notes(self, of_links: Collection[int] = (), of_nodes: Collection[int] = ()) -> tuple[str, ...]:
        unused = unused_columns(self._link_table, of_links) + unused_columns(self._node_table, of_nodes)
        return (*notes_on(self._graph, self._tables), *unused)

    def _grown(self, capacity: Floats, at_nodes: Mapping[str, Floats]) -> Self:
        """With these capacities, and these sizes for the node limits of each kind."""
        graph, nodes, links = self._graph, self._node_table, self._link_table
        links = links.changed(links.roles["capacity"], graph.is_open, capacity)
        node, product = self._rows.node, self._rows.product
        for kind, sizes in at_nodes.items():
            limits = graph.limits[kind]
            given = nodes.limits(kind)
            for at in np.flatnonzero(sizes != limits.size).tolist():
                row = limits.row[at]
                role, size = kind, float(sizes[at])
                rows = np.flatnonzero((node == node[row]) & (product == product[row]) & ~np.isnan(given))
                if not rows.size:  # the supply is given as a negative demand
                    was = np.nan_to_num(nodes.amounts(nodes.roles["demand"], blank=True, signed=True))[row]
                    role, size, rows = "demand", float(was + limits.size[at] - size), np.array([row])
                cells = nodes.columns[nodes.roles[role]]
                nodes = nodes.with_column(role, [size if r in rows else cell for r, cell in enumerate(cells)])
        return replace(self, _graph=build_graph(links, nodes)[0], _link_table=links, _node_table=nodes)

    def __repr__(self) -> str:
        graph = self._graph
        return (
            f"<Network: {counted(len(graph.names), 'node')}, {counted(len(graph.tail), 'link')}, "
            f"{counted(len(self.suppliers), 'supplier')}, demand {graph.demand.sum():g} "
            f"at {counted(int(np.count_nonzero(graph.at_nodes(graph.demand))), 'node')}"
            + (f", {counted(len(graph.products), 'product')}>" if len(graph.products) > 1 else ">")
        )


def graph_of(network: Network) -> Graph:
    if not isinstance(network, Network):
        raise UsageError(f"Expected a Network, such as Network.read gives, not a {type(network).__name__}.")
    return network._graph


def _frame(known: dict[str, Any], table: Table) -> pd.DataFrame:
    """The `known` columns and the table's others, renamed where reading them again would change their role."""
    named = {at: role for role, name in table.named.items() for at in headers.headed(table.header, name)}
    settled, ends = [ROLES[role] for role in table.named], (headers.SOURCE, headers.TARGET, headers.NODE)
    others = {}
    for at, name in enumerate(table.header):
        role = table.taken.get(at) or named.get(at, "")
        if role.removeprefix("node_") in known or role == "protected" or is_unnamed(name):
            continue
        is_rival = any(r.fit(name) > 1 if r in ends else r.fit(name) or r.is_mentioned(name) for r in settled)
        if at in named:
            name = role.removeprefix("node_") + (" (%)" if headers.says_percent(name) else "")
        elif not role and (is_rival or name in known or table.is_ignored(at)):
            name = f"unused {name.removeprefix('unused ')}"
        others[name] = table.typed(at)
    return pd.DataFrame(known | others, copy=True)
