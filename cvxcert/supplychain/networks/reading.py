"""From files or frames to a network's tables, with their roles and with no doubt left."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import decimals, headers
from cvxcert.supplychain.files.options import Options
from cvxcert.supplychain.files.sheets import Sheet, Source, open_sheets
from cvxcert.supplychain.files.table import Table, find_table, from_frame, role_score
from cvxcert.supplychain.networks import doubts, roles, sites
from cvxcert.supplychain.wording import NameIndex, listing


def from_files(links: Source, demand: Source | None, more: Source | None, options: Options) -> list[Table]:
    """The links, the demand, and any tables of sites: in the file `more`, or on the workbooks' other sheets."""

    def as_links(row: list[str]) -> float:
        return role_score(headers.OF_LINKS, roles.named_in(row, headers.OF_LINKS, options.columns), row)

    def as_demand(row: list[str]) -> float:
        return role_score(headers.OF_NODES, roles.named_in_demand(row, options.columns), row)

    def free(sheets: Sequence[Sheet]) -> list[Sheet]:
        """The sheets of workbooks that are neither read nor ignored, each once."""
        taken = {(table.origin.path or table.origin.name, table.origin.sheet) for table in tables}
        titled = {(s.origin.path or s.origin.name, s.origin.sheet): s for s in sheets if s.origin.sheet}
        return [s for key, s in titled.items() if key not in taken and not options.ignores(f"sheet:{key[1]}")]

    def is_replaced(sheet: Sheet) -> bool:
        """Whether it is another version of the links or the demand: hidden, or not the one that the user gave."""
        new_roles = [role for role in headers.OF_SITES if not any(map(role.fit, tables[1].header))]
        header = max(sheet.top(), key=as_demand, default=[])
        is_demand = as_demand(header) >= 1 and not any(any(map(role.fit, header)) for role in new_roles)
        is_links = any(as_links(row) >= 1 for row in sheet.top())
        is_offered = sheet.origin in [other.origin for other in (picked if is_links else chosen)]
        return (is_links or is_demand) and (sheet.origin.hidden or not is_offered)

    tables: list[Table] = []
    book, picked = open_sheets(links, options.encoding)
    tables.append(find_table(free(picked) or picked, as_links, "links arcs edges lanes routes", options))
    if demand is None and tables[0].origin.sheet is None:
        raise InputError(f"{tables[0].origin}: this is no workbook, so the demand needs its own file.")
    second, chosen = (book, book) if demand is None else open_sheets(demand, options.encoding)
    tables.append(find_table(free(chosen) or chosen, as_demand, "demand demands nodes", options))
    third, named = ([], []) if more is None else open_sheets(more, options.encoding)
    tables += [sites.table_in(free(named) or named, options)] if named else []
    tables = prepared(tables, [sheet for sheet in free(book + second + third) if not is_replaced(sheet)])
    if unused := listing(repr(sheet.origin.sheet) for sheet in free(book + second + third) if sheet.top()):
        notes = (*tables[0].origin.notes, f"these other sheets were not used: {unused}")
        tables[0] = replace(tables[0], origin=replace(tables[0].origin, notes=notes))
    return tables


def from_frames(links: Any, demand: Any, site_frame: Any, options: Options) -> list[Table]:
    by_name = isinstance(demand, Mapping) and all(map(pd.api.types.is_scalar, demand.values()))
    if isinstance(demand, pd.Series) and demand.index.nlevels > 1:
        demand = demand.to_frame("demand")
    elif by_name or isinstance(demand, pd.Series):
        demand = pd.DataFrame(list(demand.items()), columns=["node", "demand"], dtype=object)
    header = from_frame(demand, "demand", options).header
    has_node = headers.candidates(header, headers.NODE, roles.named_in_demand(header, options.columns))
    nodes = from_frame(demand, "demand", options, keep_index=not has_node)
    more = [] if site_frame is None else [from_frame(site_frame, "sites", options, keep_index=None)]
    return prepared([from_frame(links, "links", options), nodes, *more])


def prepared(tables: Sequence[Table], spare: Sequence[Sheet] = ()) -> list[Table]:
    """Give the links, the demand and the sites their roles. Of the `spare` sheets, use or refuse what names a node."""
    links, options = roles.of_links(tables[0]), tables[0].options
    sources, targets = (links.texts(links.roles[end]) for end in ("source", "target"))
    ends = NameIndex([*dict.fromkeys(sources + targets)])
    demand = roles.of_demand(tables[1], ends)
    links = decimals.settled(links, links.amount_columns(), [demand])
    links, demand = roles.with_products(links, decimals.settled(demand, demand.amount_columns(), [links]))
    nodes, on_sheets = [demand, *(sites.prepared(table, demand, ends) for table in tables[2:])], []
    for sheet in spare:
        try:
            if why := sites.why_it_matters(sheet, links, demand):
                nodes.append(sites.prepared(sites.table_in([sheet], options), demand, ends))
        except InputError as error:
            on_sheets.append((f"sheet:{sheet.origin.sheet}", f"{error} The sheet {why}, so it may matter."))
    for role, header in options.columns.items():
        if header is not None and not any(role in table.named for table in (links, *nodes)):
            raise (links if headers.ROLES[role] in headers.OF_LINKS else demand).lacks(role, header)
    options.refuse([*on_sheets, *doubts.on_tables(links, nodes, ends)])
    return [links, *nodes]
