"""Tables of sites beside the demand: finding them among a workbook's sheets, and joining them to the demand."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, decimals, headers
from cvxcert.supplychain.files.headers import DEMAND, NODE, NODE_PROBABILITY, NODE_STATUS, candidates
from cvxcert.supplychain.files.options import Options, how_to_name
from cvxcert.supplychain.files.sheets import Sheet
from cvxcert.supplychain.files.table import Table, find_table
from cvxcert.supplychain.networks import roles
from cvxcert.supplychain.networks.doubts import bare
from cvxcert.supplychain.wording import NameIndex, listing

_KINDS = "supplier plant factory depot warehouse dc hub vendor source"
_SITE = replace(NODE, usual=f"{NODE.usual} {NODE.vague} {_KINDS}")
_ARROWS = ("->", "\u2192", "\u2013", " to ", "/", "-")  # between the ends in a lane's name


def why_it_matters(sheet: Sheet, links: Table, demand: Table) -> str:
    """What another sheet of a workbook does that may bear on the network. Nothing, if it is a history."""
    ends = set(zip(links.labels_as(headers.SOURCE), links.labels_as(headers.TARGET), strict=True))
    lanes = [arrow.join(pair) for pair in ends for arrow in _ARROWS]
    known = set(map(bare, {*chain(*ends), *lanes, *links.labels_as(headers.LINK_ID)})) - {""}
    naming = (_SITE, headers.TARGET, headers.LINK_ID)
    headed = [row for row in sheet.top() if any(role.fit(text) for role in naming for text in row)]
    texts = dict.fromkeys(cells.text(cell) for _, row in sheet.rows() for cell in row)
    # Any number may be the name of a numbered node, so it counts only beside a header for names.
    named = [text for text in texts if bare(text) in known and (headed or not text.isdecimal())]
    for remark in filter(roles.speaks_of_closure, texts):
        named += [name for name in sorted({*chain(*ends)}) if re.search(rf"\b{re.escape(name)}\b", remark)]
    limits = (headers.SUPPLY, headers.THROUGHPUT)
    has_limits = any(role.fit(text) for role in limits for text in chain(*(sheet.top() if named else headed)))
    if named and (has_limits or not _is_history(sheet, demand, known)):
        return f"names {listing(map(repr, named), 3)}"
    return "is headed like a table of sites" if has_limits else ""


def table_in(sheets: Sequence[Sheet], options: Options) -> Table:
    def score(row: list[str]) -> float:
        named = roles.named_in(row, headers.OF_SITES, options.columns)
        return sum(bool(candidates(row, role, named)) for role in (_SITE, *headers.OF_SITES))

    return find_table(sheets, score, "sites", options)


def prepared(sites: Table, demand: Table, ends: NameIndex) -> Table:
    """With its roles. The sites are in the column that names most nodes, of those that are headed so."""
    is_links = all(candidates(sites.header, end, {}) for end in (headers.SOURCE, headers.TARGET))
    if is_links or any(DEMAND.fit(name) > 1 for name in sites.header):
        cause = f"this is a second table of {'links' if is_links else 'demand'}"
        raise InputError(f"{sites.origin}: {cause}. Move what it says into the first.")
    counts = [roles.names_nodes(sites, at, ends).sum() for at in range(len(sites.header))]
    if not any(counts):
        raise InputError(f"{sites.origin}: no column names a node as the links do.")
    column = max(range(len(counts)), key=lambda at: (counts[at] and _SITE.fit(sites.header[at]), counts[at]))
    named = roles.named_in(sites.header, headers.OF_NODES[2:], sites.options.columns)
    sites = replace(sites, named=named, taken={column: "node"}).with_roles(headers.BY_HEADER_IN_NODES[2:])
    sites = decimals.settled(roles.with_switch(sites, NODE_STATUS), sites.amount_columns(), [demand])
    if not any(sites.columns_as(role) or sites.fitting(role) for role in headers.OF_SITES):
        cause = "no column gives a site's supply, throughput, status or probability of failing"
        raise InputError(f"{sites.origin}: {cause}. Name its column, as in {how_to_name('supply')}.")
    return roles.with_products(sites, replace(demand, taken={}))[0] if "product" in demand.roles else sites


def _is_history(sheet: Sheet, demand: Table, known: set[str]) -> bool:
    """Whether a sheet is named so, has periods and their demand, or names the `known` nodes in one row alone."""
    rows = zip(demand.labels_as(NODE), demand.labels_as(DEMAND), strict=True)
    wanted = {name.casefold() for name, amount in rows if (cells.number(amount, demand.decimal) or 0) > 0}
    naming = [row for row in sheet.top() if not known.isdisjoint(map(bare, _nodes_in(row)))]
    for row in sheet.top():
        has_period = bool(candidates(row, headers.PERIOD, {}))
        is_wide = naming == [row] and wanted <= _nodes_in(row) and (has_period or len(wanted) > 1)
        is_long = has_period and candidates(row, NODE, {}) and candidates(row, DEMAND, {})
        if is_wide or (is_long and any(wanted & _nodes_in(each) for each in naming)):
            return True
    return str(sheet.origin.sheet).casefold() in ("history", "demand history")


def _nodes_in(row: list[str]) -> set[str]:
    return {name.split(" / ")[0].casefold() for name in row}


def joined(demand: Table, sites: Sequence[Table]) -> Table:
    """The demand table with the rows of the sites under it, each with a demand of 0."""
    if not sites:
        return demand
    tables = (demand, *sites)
    frame = pd.concat([_by_role(demand), *(_by_role(table).assign(demand=0) for table in sites)])
    titles = {role: table.header[at] for table in reversed(tables) for at, role in table.taken.items()}
    odds = {table.header[at] for table in tables for at in table.fitting(NODE_PROBABILITY)}
    return replace(
        demand,
        header=[(titles | {"node_status": "status"}).get(key, key.lstrip()) for key in frame],
        columns=Table.of("", frame.items()).columns,
        row_numbers=[number for table in tables for number in table.row_numbers],
        places=[table.origin for table in tables for _ in table.row_numbers],
        taken={at: key for at, key in enumerate(frame) if key in titles},
        named={role: name for table in tables for role, name in table.named.items() if name not in odds},
    )


def _by_role(table: Table) -> pd.DataFrame:
    """Cells that mean the same under another table's header. A column with no role has spaces before its header."""
    columns, odds = {}, table.taking(NODE_PROBABILITY, table.fitting(NODE_PROBABILITY))
    for at, name in enumerate(table.header):
        role, values = table.taken.get(at), pd.Series(table.columns[at], dtype=object)
        if role in headers.AMOUNTS:
            given = table.amounts(at, limit=role != "demand", blank=True, signed=role == "demand")
            values = values.where(np.isnan(given), given)
        elif role == NODE.name:
            values[:] = table.names(at)
        elif role == NODE_STATUS.name:
            values[:] = np.where(np.equal(table.labels(at), ""), "", "open")
            values[~roles.switches(table, NODE_STATUS)] = "closed"
        elif at in odds.columns_as(NODE_PROBABILITY):
            if headers.says_percent(name):
                values[:] = [text and text.removesuffix("%") + "%" for text in table.labels(at)]
            name = "failure_probability"
        elif table.is_ignored(at):
            name = f"unused {name}"
        columns[role or " " * (1 + table.header[:at].count(name)) + name] = values
    return pd.DataFrame(columns)
