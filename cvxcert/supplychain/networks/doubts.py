"""The rule that whatever might change a verdict is used or refused, and never only footnoted.

Each function here finds what was not used, though it may be meant to be. The user either gives the thing its
meaning, or passes it over with `ignore`.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, compress, permutations, product

import numpy as np

from cvxcert.supplychain.files import headers, units
from cvxcert.supplychain.files.cells import DASHES, NO, YES, BrokenFormula, Formatted, Struck
from cvxcert.supplychain.files.headers import LINK_ID, PRODUCT, SUPPLY, THROUGHPUT, TWO_WAY, Role, words_of
from cvxcert.supplychain.files.options import Doubt, how_to_name
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import Graph, Indices, Mask, reachable
from cvxcert.supplychain.networks import roles
from cvxcert.supplychain.wording import NameIndex, loose_spelling

Column = tuple[Table, int]

_NUMBER = re.compile(r"(?!\d+([-/.])\d+\1\d\d(\d\d)?\b)(\W*\d|unlimited$)")  # with any unit, but no date
_ZERO = re.compile("[0.,]+ ?%?")
_OF_UNITS = re.compile("(capacity|demand|supply|quantity|qty)?(units?|uom|unitofmeasure|einheit)")
_OF_CURRENCIES = re.compile("currency|ccy|wahrung")
# Costs and limits that `augment` may be told to read, and costs that no flow changes.
_OF_GROWTH = re.compile(
    "(?i)expan|exten[ds]|grow|augment|upgrad|invest|build(?!ing)|reopen|fixed.?cost|capex"
)
_OF_ADDITIONS = re.compile(f"{_OF_GROWTH.pattern}|cost|kosten|price|extra(?!ct)|add(?!r)|increas")
# What is surely no amount of goods. A word that is missing here costs a refusal, and never a limit.
_PLAIN = re.compile(
    r"\b((lead)?time|days|weeks|hours|distance|km|miles|speed|weight limit|height|temp|temperature|credit|area|"
    r"employees|(post|zip)?code|zip|plz|id|no$|address|phone|lat|latitude|lon|lng|longitude|x$|y$|rating)\b"
)


def on_tables(links: Table, nodes: Sequence[Table], ends: NameIndex) -> Iterator[Doubt]:
    """The doubts on the links, and on the demand table and any tables of sites."""
    sources, targets = links.labels_as(headers.SOURCE), links.labels_as(headers.TARGET)
    two_way = roles.switches(links, TWO_WAY)
    fed = NameIndex(list(set(compress(targets, ~two_way))))
    shippers = NameIndex(list({*sources, *compress(targets, two_way)}))
    products = {loose_spelling(name) for name in nodes[0].labels_as(PRODUCT)} - {""}
    for table in (links, *nodes):
        every = headers.OF_LINKS if table is links else headers.OF_NODES
        for at in _unused(table):
            if meant := [each for each in every if _may_be(table, at, each, ends, products)]:
                yield _on_column(table, at, meant)
            elif table is not links and (role := _limit_in(table, at, ends, shippers, fed)):
                who = "suppliers" if role is SUPPLY else "sites that ship"
                yield _on_column(table, at, [role], f"only {who} fill it, so it may hold")
        for heading in filter(roles.speaks_of_closure, table.headings):
            cause = "closes no row, since it is only a heading. Give each row that it is about a status."
            yield f"heading:{heading}", f"{table.origin}: {heading!r} {cause}"
        for at in table.columns_as(SUPPLY):  # a plant that links lead to may need what they bring
            is_fed = roles.names_nodes(table, table.roles["node"], fed) & (table.limits("supply") > 0)
            if is_fed.any() and "supply" not in table.named and SUPPLY.fit(table.header[at]) < 2:
                yield _on_column(table, at, [SUPPLY, THROUGHPUT])
        struck = (row for at in table.taken for row, c in enumerate(table.columns[at]) if type(c) is Struck)
        for row in struck:
            yield "format:strikethrough", f"{table.place(row)} is struck through, yet would count. Remove it."
    for at in links.columns_as(LINK_ID) if LINK_ID.name not in links.named else ():
        rows = zip(links.labels(at), sources, targets, strict=True)
        lanes = {(name, frozenset(pair)) for name, *pair in rows if name}
        if len(dict(lanes)) < len(lanes) and LINK_ID.fit(links.header[at]) < 2:
            yield _on_column(links, at, [LINK_ID], "rows with different ends fail together if it holds")
    yield from on_units([links, *nodes])


def on_prices(table: Table, role: Role, used: Collection[int]) -> Iterator[Doubt]:
    """The unused columns that may hold a cost or a probability. A cost of capacity is no cost of shipping."""
    for at in _unused(table, used) if role.name not in table.named else ():
        header = table.header[at]
        is_growth = _OF_GROWTH.search(header) or THROUGHPUT.is_mentioned(header)
        if role.is_mentioned(header) and not is_growth and _numbers(table, at).any():
            yield _on_column(table, at, [role])


def _unused(table: Table, used: Collection[int] = ()) -> list[int]:
    named = headers.headed(table.header, *table.named.values())
    return [at for at in table.unused([*used, *named]) if not table.is_ignored(at)]


def _on_column(table: Table, column: int, meant: Sequence[Role], why: str = "it may hold") -> Doubt:
    header, what = table.header[column], " or ".join(role.name for role in meant)
    ways = "; or ".join(how_to_name(role.name, header or "HEADER") for role in meant)
    cause = f"{why} the {what}. To use it, and no other column, as that, say {ways}."
    return table.key(column), f"{table.origin}, column {header or column + 1!r}: {cause}"


def _numbers(table: Table, column: int) -> Mask:
    pairs = zip(table.columns[column], table.texts(column), strict=True)
    return np.array([isinstance(cell, BrokenFormula) or bool(_NUMBER.match(text)) for cell, text in pairs])


def _may_be(table: Table, column: int, role: Role, nodes: NameIndex, products: set[str]) -> bool:
    """Whether the header holds the role's word and the cells could fill the role, or the cells alone say so."""
    header = table.header[column]
    if role.name.endswith("status"):  # one status does not rule out another, unless the role is turned off
        return table.named.get(role.name, "") is not None and _may_close(table, column, role)
    if role.name in table.named or role in headers.PRICES:
        return False
    if role.name in ("source", "origin"):  # such as 'Served by', or another table beside this one
        own = [table.texts(table.roles[end]) for end in ("source", "target", "node") if end in table.roles]
        rows = [list(map(nodes.find, row)) for row in zip(table.texts(column), *own, strict=True) if row[0]]
        others = sum(node not in (None, *ends) for node, *ends in rows)
        return others > len(rows) / 2 and not _numbers(table, column).any()
    has_word = role.is_mentioned(header)
    if role.name in headers.AMOUNTS:
        if role.name != "demand":
            is_limit = re.search(r"(?i)\bmax|limit|available", header) and not _is_plain(header)
            is_volume = table.kind == "sites" and headers.DEMAND.fit(header)
            has_word = bool(has_word or is_limit or is_volume) and not _OF_ADDITIONS.search(header)
        return has_word and bool(_numbers(table, column).any())
    filled = set(table.texts(column)) - {"", *DASHES} if has_word or role is PRODUCT else set()
    if role is PRODUCT:
        if loose_spelling(header) in products:  # a column for each product
            return True
        names = {loose_spelling(cell) for cell in filled if has_word or not _NUMBER.match(cell)}
        if table.columns_as(PRODUCT):
            return has_word and table.kind == "links" and bool(names & products)
        return bool(names & products or ((has_word or role.fit(header)) and len(names) > 1))
    said = [roles.meaning(cell, "", role) for cell in filled]
    is_switch = role is TWO_WAY or role.name.endswith(("can_fail", "protected"))
    return is_switch and not headers.FAILURE_PROBABILITY.fit(header) and bool(said) and None not in said


def _may_close(table: Table, column: int, role: Role) -> bool:
    """Whether a column may close a row that is open so far."""
    header, filled = table.header[column], set(compress(table.texts(column), roles.switches(table, role)))
    is_never_up = re.search("(?i)availab|uptime", header) and any(map(_ZERO.fullmatch, filled))
    if is_never_up or any(map(roles.speaks_of_closure, filled)):
        return True
    is_state = len(header) > 2 and roles.meaning(role.stem(header), "", role) is not None
    filled = filled - {"", *DASHES} if is_state or role.is_mentioned(header) else set()
    said = {roles.meaning(cell, "", role) for cell in filled if not _NUMBER.match(cell)}
    has_flags = bool(filled) and set(map(str.casefold, filled)) <= YES | NO
    is_unclear = re.search("(?i)status(?!.?date)|clos", header) and filled and said != {True}
    return bool(has_flags or is_unclear or False in said)


def _is_plain(header: str) -> bool:
    words = words_of(header)
    return bool(_PLAIN.search(" ".join(words))) and "per" not in words and not units.named(header, "measure")


def _limit_in(table: Table, column: int, *kinds: NameIndex) -> Role | None:
    """The limit that a column may hold, if it has numbers only at nodes that ship and have no demand."""
    is_node, ships, is_fed = (roles.names_nodes(table, table.roles["node"], kind) for kind in kinds)
    ships &= [not re.match(r"[\d.,]*[1-9]", amount) for amount in table.labels_as(headers.DEMAND)]
    rows, header = _numbers(table, column) & np.not_equal(table.texts(column), "0"), table.header[column]
    role = THROUGHPUT if is_fed[rows].any() else SUPPLY
    # Beside a stated limit, it is taken for none at a depot, or in a table whose every column only shippers fill.
    has_limit = any((table.limits(name)[rows] >= 0).any() for name in ("supply", "throughput"))
    is_known = role.name in table.named or (has_limit and (role is THROUGHPUT or ships[is_node].all()))
    is_price = _OF_ADDITIONS.search(header) or any(price.fit(header) for price in headers.PRICES)
    is_other = is_known or is_price or _is_plain(header)
    return role if rows.any() and ships[rows].all() and not is_other else None


def on_units(tables: Sequence[Table], costs: Sequence[Column] = ()) -> Iterator[Doubt]:
    """Units that clash among the tables' amounts, among the `costs`, and between the two."""
    counted = _units_of([(table, at) for table in tables for at in table.amount_columns()], _OF_UNITS)
    paid = _units_of(costs, _OF_CURRENCIES)
    per = [(header, re.sub("(?i)units?", "", unit)) for header, unit in paid]  # of whatever is counted
    for pairs, kinds in (
        (combinations(counted, 2), "measure period scale"),
        (combinations(paid, 2), "currency scale"),
        (product(counted, per), "measure"),
    ):
        for (first, one), (second, other) in pairs:
            if units.differ(one, other, *kinds.split()) and not tables[0].options.ignores(f"units:{first}"):
                cause = f"The units of {one!r} and {other!r} differ, and none is converted."
                yield f"units:{second}", f"{cause} Give both in the same."
    for header, unit in paid:
        if units.named(unit, "distance"):
            yield f"units:{header}", f"{unit!r} is a rate by distance. Multiply it by each link's length."
        elif re.search(r"(?i)(per|pro|/) ?10+(?!\d)", unit):
            yield f"units:{header}", f"{unit!r} is a rate for several units. Give it for one."


def _units_of(columns: Sequence[Column], of_units: re.Pattern[str]) -> list[tuple[str, str]]:
    """Each header with the texts that give its unit: itself, the cells' signs and formats, and a column of units."""
    found = []
    for table, at in columns:
        marks = {cell.unit for cell in table.columns[at] if isinstance(cell, Formatted)}
        marks.update(*map(units.CURRENCY.findall, set(table.texts(at))))
        for other in _unused(table):
            if of_units.fullmatch("".join(words_of(table.header[other]))):
                marks.update(filter(units.is_unit, set(table.texts(other))))
        found += [(table.header[at], unit) for unit in (table.header[at], *sorted(marks))]
    return found


def bare(name: str) -> str:
    """A name without its letter case, accents, and the spaces and stops that divide no digits."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"[\u0300-\u036f]|(?<=\D)[ ._-]|[ ._-](?!\d)", "", plain) or name


def twins(graph: Graph) -> list[list[int]]:
    """The groups of nodes that have nearly the same name."""
    alike = defaultdict(list)
    for node, name in enumerate(graph.names):
        alike[bare(name)].append(node)
    return [nodes for nodes in alike.values() if len(nodes) > 1]


def on_nodes(graph: Graph, links: Table, nodes: Table, listed: Indices) -> Iterator[Doubt]:
    """The nodes that the links alone make suppliers, or keep from being so, where that looks unmeant."""
    every = np.arange(len(graph.names))
    start, end = np.r_[graph.tail, graph.head[graph.two_way]], np.r_[graph.head, graph.tail[graph.two_way]]
    has_one_link = np.bincount(np.r_[graph.tail, graph.head], minlength=len(every)) == 1
    is_loose = has_one_link | ~np.isin(every, start) | ~np.isin(every, end)
    for node, twin in (pair for group in twins(graph) for pair in permutations(group[::-1], 2)):
        name, other = graph.names[node], graph.names[twin]
        # A mistyped 'w1' beside 'W1' is a dead end, or supplies without limit.
        is_suspect = is_loose[node] if name.casefold() == other.casefold() else node not in end
        if is_suspect and node not in listed:
            row, side = np.argwhere(np.c_[graph.tail, graph.head] == node)[0]
            cause = f"{name!r} and {other!r} differ only in letter case, accents or punctuation."
            cause += " Spell them alike, or list both in the demand table if they are two nodes."
            yield f"node:{name}", str(links.error(row, links.roles["target" if side else "source"], cause))
    if not graph.two_way.any() or any(text.startswith("-") for text in nodes.labels_as(headers.DEMAND)):
        return
    has_limit = np.isin(every, graph.limits["throughput"].node)
    is_dry = ~reachable(np.isin(every, graph.suppliers), start, end)
    is_idle = (has_limit & (is_dry | has_one_link)) | (is_dry & ~graph.states_supply.any())
    is_idle &= np.isin(every, end) & ~np.isin(every, graph.head[~graph.two_way]) & graph.open_nodes
    for name in compress(graph.names, is_idle & ~graph.states_supply & (graph.at_nodes(graph.demand) == 0)):
        cause = f"Nothing can pass through {name!r}, and it is no supplier, since a two-way link leads to it."
        yield f"node:{name}", f"{cause} If it is one, give it a 'supply' in {nodes.origin}."
