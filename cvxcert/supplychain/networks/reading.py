"""From files or frames to a network's tables, with their roles and with no doubt left."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, decimals, headers
from cvxcert.supplychain.files.options import Options
from cvxcert.supplychain.files.sheets import Sheet, Source, open_sheets
from cvxcert.supplychain.files.table import Table, find_table, from_frame, role_score
from cvxcert.supplychain.networks import doubts, roles, sites
from cvxcert.supplychain.networks.doubts import Doubt
from cvxcert.supplychain.wording import NameIndex, listing


def from_files(
    links: Source, demand: Source | None, site_file: Source | None, options: Options
) -> list[Table]:
    """The links, the demand, and any tables of sites."""

    def as_links(row: list[str]) -> float:
        return role_score(headers.LINK_ROLES, roles.named_in(row, headers.ALL_OF_LINKS, options.named), row)

    def as_demand(row: list[str]) -> float:
        return role_score(headers.NODE_ROLES, roles.named_in_demand(row, options.named), row)

    def kept(sheets: list[Sheet], *taken: Table) -> list[Sheet]:
        used = [table.origin for table in taken if table.origin.sheet]
        return [
            s for s in sheets if s.origin not in used and not options.ignores("sheet", s.origin.sheet)
        ] or sheets

    book, picked = open_sheets(links, options.encoding)
    link_table = find_table(kept(picked), as_links, "links arcs edges lanes routes", options)
    if demand is None and link_table.origin.sheet is None:
        raise InputError(f"{link_table.origin}: this is no workbook, so the demand needs its own file.")
    other, chosen = (book, book) if demand is None else open_sheets(demand, options.encoding)
    tables = [link_table, find_table(kept(chosen, link_table), as_demand, "demand demands nodes", options)]
    spare = [*book, *other]
    if site_file is not None:
        third, named = open_sheets(site_file, options.encoding)
        tables.append(sites.table_in(kept(named, *tables), options))
        spare += third
    used = {(t.origin.path or t.origin.name, t.origin.sheet) for t in tables}
    rest = {(s.origin.path or s.origin.name, s.origin.sheet): s for s in spare if s.origin.sheet}

    def is_replaced(sheet: Sheet) -> bool:
        """Whether it is another version of the links or the demand: hidden, or not the one that the user gave."""
        for table, score, offered in ((tables[0], as_links, picked), (tables[1], as_demand, chosen)):
            if sheet.origin.hidden or sheet.origin not in [each.origin for each in offered]:
                row = max((list(map(cells.text, row)) for _, row in sheet.top(50)), key=score, default=[])
                adds = (
                    any(map(r.fit, row)) and not any(map(r.fit, table.header)) for r in sites.ROLES_OF_SITES
                )
                if score(row) >= 1 and (table is link_table or sheet.origin.hidden or not any(adds)):
                    return True
        return False

    return prepared(tables, [s for key, s in rest.items() if key not in used and not is_replaced(s)])


def from_frames(links: Any, demand: Any, site_frame: Any, options: Options) -> list[Table]:
    by_name = isinstance(demand, Mapping) and all(
        cells.is_number(v) or isinstance(v, str) for v in demand.values()
    )
    if isinstance(demand, pd.Series) and demand.index.nlevels > 1:
        demand = demand.to_frame("demand")
    elif by_name or isinstance(demand, pd.Series):
        demand = pd.DataFrame(list(demand.items()), columns=["node", "demand"], dtype=object)
    nodes = from_frame(demand, "the demand table", "demand", options)
    if not headers.candidates(nodes.header, headers.NODE, roles.named_in_demand(nodes.header, options.named)):
        nodes = from_frame(demand, "the demand table", "demand", options, keep_index=True)
    tables = [from_frame(links, "the links table", "links", options), nodes]
    if site_frame is not None:
        is_labelled = isinstance(site_frame, pd.DataFrame) and not pd.api.types.is_numeric_dtype(
            site_frame.index
        )
        tables.append(from_frame(site_frame, "the table of sites", "sites", options, keep_index=is_labelled))
    return prepared(tables)


def prepared(tables: Sequence[Table], spare: Sequence[Sheet] = ()) -> list[Table]:
    """Give the links, the demand and the sites their roles. Of the `spare` sheets, use or refuse what names a node."""
    links, options = roles.of_links(tables[0]), tables[0].options
    ends = NameIndex(
        list(dict.fromkeys(name for end in ("source", "target") for name in links.texts(links.roles[end])))
    )
    demand = roles.of_demand(tables[1], ends)
    links = decimals.settled(links, links.amount_columns(), [demand])
    links, demand = roles.with_products(links, decimals.settled(demand, demand.amount_columns(), [links]))
    nodes, open_doubts = [demand, *(sites.prepared(table, demand, ends) for table in tables[2:])], []
    ids = set(links.labels_as(headers.LINK_ID)) - {""}
    for sheet in (sheet for sheet in spare if not options.ignores("sheet", sheet.origin.sheet)):
        texts = dict.fromkeys(cells.text(cell) for _, row in sheet.rows() for cell in row)
        named = [text for text in texts if ends.find(text) is not None or text in ids]
        has_header = (
            any(role.fit(text) for text in texts for role in (sites.SITE, headers.TARGET, headers.LINK_ID))
            if named and all(map(str.isdecimal, named))
            else True
        )
        if named and has_header and not sites.is_history(sheet, demand):
            try:
                nodes.append(sites.prepared(sites.table_in([sheet], options), demand, ends))
            except InputError as error:
                cause = f"{error} The sheet names {listing(map(repr, named), 3)}, so it may matter."
                open_doubts.append(Doubt("sheet", str(sheet.origin.sheet), cause))
    for role, header in options.named.items():
        if header is not None and not any(role in table.named for table in (links, *nodes)):
            raise (links if headers.ROLES[role] in headers.ALL_OF_LINKS else demand).lacks(role, header)
    doubts.refuse([*open_doubts, *doubts.on_tables(links, nodes)], options)
    return [links, *nodes]
