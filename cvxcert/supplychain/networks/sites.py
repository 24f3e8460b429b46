"""Tables of sites beside the demand: finding them among a workbook's sheets, and joining them to the demand."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, decimals, headers
from cvxcert.supplychain.files.headers import NODE, NODE_PROBABILITY, NODE_STATUS, PRODUCT, ROLES, candidates
from cvxcert.supplychain.files.options import Options, how_to_name
from cvxcert.supplychain.files.sheets import Sheet
from cvxcert.supplychain.files.table import Table, find_table
from cvxcert.supplychain.networks import roles
from cvxcert.supplychain.wording import NameIndex

ROLES_OF_SITES = (
    headers.SUPPLY,
    headers.THROUGHPUT,
    NODE_STATUS,
    headers.NODE_CAN_FAIL,
    headers.NODE_PROTECTED,
    NODE_PROBABILITY,
)
SITE = replace(
    NODE, usual=f"{NODE.usual} {NODE.vague} supplier plant factory depot warehouse dc hub vendor source"
)


def table_in(sheets: Sequence[Sheet], options: Options) -> Table:
    def score(row: list[str]) -> float:
        named = roles.named_in(row, ROLES_OF_SITES, options.named)
        return sum(bool(candidates(row, role, named)) for role in (SITE, *ROLES_OF_SITES))

    return find_table(sheets, score, "sites", options)


def prepared(sites: Table, demand: Table, ends: NameIndex) -> Table:
    """With its roles. The sites are in the column that names most nodes, of those that may be headed so."""
    named = dict(
        roles.named_in(sites.header, [r for r in headers.ALL_OF_NODES if not r.required], sites.options.named)
    )
    own = headers.headed(sites.header, sites.options.named.get("node")) or candidates(sites.header, SITE, {})
    column = max([*own, 0], key=lambda at: roles.names_nodes(sites, at, ends).sum())
    sites = replace(sites, roles={"node": column}).with_roles(headers.NODE_ROLES[2:], named)
    if all(candidates(sites.header, end, {}) for end in (headers.SOURCE, headers.TARGET)):
        raise InputError(
            f"{sites.origin}: this is a second table of links. Move what it says into the first."
        )
    if any(headers.DEMAND.fit(name) > 1 for name in sites.header):
        raise InputError(
            f"{sites.origin}: this is a second table of demand. Move what it says into the first."
        )
    sites = decimals.settled(roles.with_node_switches(sites), sites.amount_columns(), [demand])
    if not any(sites.columns_as(role) or sites.fitting(role) for role in ROLES_OF_SITES):
        ways = f"Name its column, as in {how_to_name('supply')}."
        raise InputError(
            f"{sites.origin}: no column gives a site's supply, throughput, status or probability of failing. {ways}"
        )
    wanted = set(demand.labels_as(PRODUCT))
    fitting = sites.fitting(PRODUCT) if demand.columns_as(PRODUCT) else []
    return sites.taking(PRODUCT, [at for at in fitting if wanted & set(sites.labels(at))][:1] or fitting)


def is_history(sheet: Sheet, demand: Table) -> bool:
    """Whether a sheet is named so, has a column for each node with demand, or has periods and their demand."""
    amounts = (cells.number(cell, demand.decimal) or 0 for cell in demand.columns[demand.roles["demand"]])
    wanted = {
        name.casefold() for name, amount in zip(demand.labels_as(NODE), amounts, strict=True) if amount > 0
    }
    for row in ([cells.text(cell) for cell in row] for _, row in sheet.top(5)):
        has_period = bool(candidates(row, headers.PERIOD, {}))
        is_wide = wanted <= {name.split(" / ")[0].casefold() for name in row} and (
            has_period or len(wanted) > 1
        )
        if is_wide or (has_period and all(candidates(row, role, {}) for role in (NODE, headers.DEMAND))):
            return True
    return "history" in str(sheet.origin.sheet).casefold()


def joined(demand: Table, sites: Sequence[Table]) -> Table:
    """The demand table with the rows of the sites under it, each with a demand of 0."""
    if not sites:
        return demand
    tables, titles, columns, count = (demand, *sites), dict[str, str](), dict[str, list[object]](), 0
    size = sum(len(table.row_numbers) for table in tables)
    for table in tables:
        for key, title, values in _columns(table):
            titles.setdefault(key, title)
            columns.setdefault(key, [0 if key == "demand" else None] * size)[count : count + len(values)] = (
                values
            )
        count += len(table.row_numbers)
    core = [role.name for role in headers.NODE_ROLES]
    return replace(
        demand,
        header=list(titles.values()),
        columns=list(columns.values()),
        row_numbers=[number for table in tables for number in table.row_numbers],
        places=[table.origin for table in tables for _ in table.row_numbers],
        roles={key: at for at, key in enumerate(titles) if key in core},
        further={at: key for at, key in enumerate(titles) if key in ROLES and key not in core},
        named={role: name for table in tables for role, name in table.named.items()},
        notes=tuple(note for table in tables for note in table.notes),
    )


def _columns(table: Table) -> Iterator[tuple[str, str, list[object]]]:
    """Each column's role or other key, its header, and cells that mean the same under another table's header."""
    table = table.taking(NODE_PROBABILITY, table.fitting(NODE_PROBABILITY))
    for at, name in enumerate(table.header):
        role, values = table.taken.get(at), table.columns[at]
        if role in headers.AMOUNTS:
            given = table.amounts(at, limit=role != "demand", blank=True, signed=role == "demand")
            values = np.where(np.isnan(given), np.array(values, dtype=object), given).tolist()
        elif role == NODE_STATUS.name:
            is_said = np.any(
                [list(map(bool, table.labels(at))) for at in table.columns_as(NODE_STATUS)], axis=0
            )
            name, values = (
                "status",
                np.where(
                    roles.switches(table, NODE_STATUS), np.where(is_said, "open", ""), "closed"
                ).tolist(),
            )
        elif role == NODE_PROBABILITY.name:
            name, values = (
                "failure_probability",
                [None if np.isnan(p) else p for p in roles.probabilities(table, at).tolist()],
            )
        elif role is None:
            name, values = f"unused {name}" if table.is_passed_over(at) else name, table.typed(at)
        yield role or f"{name.casefold() or at}:", name, values
