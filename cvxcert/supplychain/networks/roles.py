"""Which columns of a network's tables play which role, and what those that are switches say."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxcert.supplychain.files import headers
from cvxcert.supplychain.files.cells import DASHES, NO, UNLIMITED, YES
from cvxcert.supplychain.files.headers import NODE, ORIGIN, PRODUCT, Columns, Role, candidates, words_of
from cvxcert.supplychain.files.options import how_to_ignore, how_to_name
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import Mask
from cvxcert.supplychain.wording import NameIndex

# Words that mean closed even within a remark.
_SHUT = (
    "closed|inactive|suspended|discontinued|decommissioned|mothballed|out.?of.?service|offline|shut(.?down)?|"
    "not.?(yet.?)?(in.?use|active|open|operational|built)|under.?construction|geschlossen|gesperrt|stillgelegt"
)
_OPEN = (
    "open|opened|active|inservice|inuse|available|operational|operating|running|enabled|on|up|live|ok|"
    "online|inoperation|use|included?|offen|aktiv|ouverte?|actif|abiert[oa]|activ[oa]"
)
_CLOSED = (
    f"(temporarily|permanently|currently)?({_SHUT})((until|since|for).+)?|close|unavailable|"
    "disabled|off|down|blocked|cancell?ed|retired|planned|proposed|"
    "excluded?|inaktiv|geplant|fermee?|inactif|cerrad[oa]|inactiv[oa]"
)
_TWO_WAY = "twoway|2way|both|bothways|bothdirections|bidirectional|bidirected|undirected"
_ONE_WAY = "oneway|1way|unidirectional|directed|forward"
# For each switch, the words for yes and for no, and what they are called.
_WORDS = {
    "status": (_OPEN, _CLOSED, "open nor closed, nor "),
    "two_way": (_TWO_WAY, _ONE_WAY, "both nor one-way, nor "),
}
_LOOSE = {"state", "estado", "available", "blocked", "direction"}  # headers that have other meanings too


def named_in(header: list[str], roles: Sequence[Role], columns: Columns) -> Columns:
    """The user's columns for these roles. The header for an optional role may be in another table."""
    given = ((role.name, columns[role.name]) for role in roles if role.name in columns)
    return {
        r: name for r, name in given if r in headers.REQUIRED or name is None or headers.headed(header, name)
    }


def named_in_demand(header: list[str], columns: Columns) -> Columns:
    """In a table of origins and destinations, the node may be headed as a link's target is."""
    named = named_in(header, headers.OF_NODES, columns)
    if NODE.name in named or candidates(header, NODE, named) or not candidates(header, ORIGIN, named):
        return named
    targets = candidates(header, headers.TARGET, {})
    return {**named, NODE.name: header[targets[0]]} if len(targets) == 1 else named


def of_links(links: Table) -> Table:
    links = replace(links, named=named_in(links.header, headers.OF_LINKS, links.options.columns))
    links = links.with_roles(headers.BY_HEADER_IN_LINKS)
    if "capacity" not in links.roles:
        links = links.with_column("capacity", [UNLIMITED] * len(links.row_numbers))
    links = with_switch(with_switch(links, headers.TWO_WAY), headers.STATUS)
    return links.taking(headers.LINK_ID, _alike_as_one(links, links.fitting(headers.LINK_ID)))


def of_demand(nodes: Table, ends: NameIndex) -> Table:
    nodes = replace(nodes, named=named_in_demand(nodes.header, nodes.options.columns))
    nodes = with_switch(nodes.with_roles(headers.BY_HEADER_IN_NODES), headers.NODE_STATUS)
    origins = [
        at for at in nodes.fitting(ORIGIN) if "origin" in nodes.named or names_nodes(nodes, at, ends).any()
    ]
    return nodes.taking(ORIGIN, origins)


def names_nodes(table: Table, column: int, nodes: NameIndex) -> Mask:
    return np.array([nodes.find(name) is not None for name in table.texts(column)], dtype=bool)


def with_switch(table: Table, role: Role) -> Table:
    """Give the role of status or direction to the columns that fit it. Under a loose header, the cells decide."""

    def is_meant(at: int) -> bool:
        if role.name in table.named or _LOOSE.isdisjoint(words_of(table.header[at])):
            return True
        # A 'state' may be Ontario's ON, and 'available' an amount that is sometimes 0 or 1.
        said = {cell: meaning(cell, table.header[at], role) for cell in set(table.labels(at)) - {""}}
        has_word = any(len(cell) > 2 and state is not None for cell, state in said.items())
        return has_word or None not in said.values() or {True, False} <= set(said.values())

    return table.taking(role, list(filter(is_meant, table.fitting(role))))


def with_products(links: Table, nodes: Table) -> tuple[Table, Table]:
    """Find the product column of each table. Beside codes there are often names, and both must use the same."""

    def names(table: Table, column: int) -> set[str]:
        return {name.casefold() for name in table.labels(column)} - {""}

    on_links, on_nodes = ([at for at in t.fitting(PRODUCT) if names(t, at)] for t in (links, nodes))
    pairs = [(a, b) for a in on_links for b in on_nodes if names(links, a) & names(nodes, b)]
    wanted = _alike_as_one(nodes, list(dict.fromkeys(b for _, b in pairs)) or on_nodes)
    nodes = nodes.taking(PRODUCT, wanted)
    carried = [a for a, b in pairs if b in wanted] or on_links
    return links.taking(PRODUCT, _alike_as_one(links, carried) if wanted else []), nodes


def _alike_as_one(table: Table, columns: list[int]) -> list[int]:
    """The first of `columns` if all group the rows alike, as codes and names do. Else all of them."""
    texts = [table.labels(at) for at in columns]
    divisions = {len(set(column)) for column in texts} | {len(set(zip(*texts, strict=True)))}
    return columns[:1] if len(divisions) == 1 else columns


def may_fail(table: Table) -> Mask:
    prefix = "" if table.kind == "links" else "node_"
    can, cannot = (headers.ROLES[prefix + name] for name in ("can_fail", "protected"))
    return switches(table, can) & ~switches(table, cannot)


def switches(table: Table, role: Role) -> Mask:
    """What each row says under a role of yes or no. A row is open unless some column closes it."""
    is_status = role.name.endswith("status")
    blank = is_status or role.name.endswith("can_fail")
    states = np.full(len(table.row_numbers), blank)
    for at in table.columns_as(role):
        texts, header = table.labels(at), table.header[at]
        known = {cell: meaning(cell, header, role) if cell else blank for cell in set(texts)}
        remedy = f"To pass the column over, whatever it says, say {how_to_name(role.name, None)}."
        remedy = how_to_ignore(table.key(at)) if len(table.columns_as(role)) > 1 else remedy
        cause = f"{{}} is neither {_words_for(role)[2]}yes nor no. Write one of these in the cell. {remedy}"
        table.refuse([known[cell] is None for cell in texts], at, cause)
        marks = set(map(str.casefold, known)) - {""}
        if is_status and marks and marks <= YES and meaning("yes", header, role):
            # Beside ticks, an empty cell may be a no, and so may a dash beside any yes.
            unclear = [cell in DASHES or (not cell and marks == {"x"}) for cell in table.texts(at)]
            cause = f"others are marked, so this may mean closed. Write yes or no. {remedy}"
            table.refuse(unclear, at, cause)
        said = np.array([known[cell] for cell in texts], dtype=bool)
        states = states & said if blank else said
    return states


def meaning(cell: str, header: str, role: Role) -> bool | None:
    """Whether a cell says yes (open, two-way), or None if it says neither. Under 'closed', a yes says not open."""
    on, off, _ = _words_for(role)
    if cell.casefold() in YES or cell.casefold() in NO:
        stem = role.stem(header)
        return None if stem == "direction" else (cell.casefold() in YES) != bool(re.fullmatch(off, stem))
    word = "".join(words_of(cell))
    return True if re.fullmatch(on, word) else False if re.fullmatch(off, word) else None


def speaks_of_closure(remark: str) -> bool:
    """As 'bridge closed in May' and 'Planned depots' do. A short word, such as 'down', has too many meanings."""
    kinds = "site|plant|depot|warehouse|dc|supplier|lane|link|route"
    state = re.sub(rf"(?i)\b({kinds})s\b|\b(for|from) .*", "", remark)
    is_word = len(state) > 6 and meaning(state, "", headers.STATUS) is False
    return is_word or re.search(rf"(?i)\b({_SHUT})\b", remark) is not None


def _words_for(role: Role) -> tuple[str, str, str]:
    return _WORDS.get(role.name.removeprefix("node_"), ("yes", "no", ""))
