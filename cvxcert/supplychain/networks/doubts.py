"""The rule that whatever might change a verdict is used or refused, and never only footnoted.

Each function here finds doubts: what was not used, though it may be meant to be. `refuse` names them together, each
with its ways out. The user either gives the thing its meaning, or passes it over with `ignore`.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, compress, product

import numpy as np

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, headers, units
from cvxcert.supplychain.files.cells import DASHES, NO, YES, BrokenFormula, Formatted
from cvxcert.supplychain.files.headers import (
    AMOUNTS,
    LINK_ID,
    ORIGIN,
    PRICES,
    PRODUCT,
    TWO_WAY,
    Role,
    words_of,
)
from cvxcert.supplychain.files.options import Options, how_to_ignore, how_to_name
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import Graph, Indices, reachable
from cvxcert.supplychain.networks import roles
from cvxcert.supplychain.wording import NameIndex, listing, loose_spelling

Column = tuple[Table, int]

_MOST_SHOWN = 12
_NUMBER = re.compile(
    r"(?!\d+([-/.])\d+\1\d\d(\d\d)?\b)(\W*\d|unlimited$)"
)  # with or without a unit, but no date
_OF_UNITS = re.compile("(capacity|demand|supply|quantity|qty)?(units?|uom|unitofmeasure|einheit)")


@dataclass(frozen=True)
class Doubt:
    """The `cause`, with how to give it a meaning; and the `kind` and `name` by which it is ignored."""

    kind: str
    name: str
    cause: str


def refuse(doubts: Iterable[Doubt], options: Options) -> None:
    left = {(d.kind, d.name): d for d in doubts if not options.ignores(d.kind, d.name)}
    lines = [f"{doubt.cause} To pass it over, say {how_to_ignore(*key)}." for key, doubt in left.items()]
    if lines:
        rest = [f"There are {len(lines) - _MOST_SHOWN:,} more."] * (len(lines) > _MOST_SHOWN)
        raise InputError("\n".join([*lines[:_MOST_SHOWN], *rest]))


def on_tables(links: Table, nodes: Sequence[Table]) -> Iterator[Doubt]:
    """The doubts on the links, and on the demand table and any tables of sites."""
    sources, targets = (np.array(links.texts(links.roles[end]), dtype=object) for end in ("source", "target"))
    index, fed = NameIndex(list({*sources, *targets})), targets[~roles.switches(links, TWO_WAY)]
    starts = NameIndex(list({*sources, *targets} - set(fed)))
    products = {loose_spelling(name) for name in nodes[0].labels_as(PRODUCT)} - {""}
    for table in (links, *nodes):
        every = headers.ALL_OF_LINKS if table is links else headers.ALL_OF_NODES
        for at in _unused(table):
            if meant := [
                role for role in every if role not in PRICES and _may_be(table, at, role, index, products)
            ]:
                yield _on_column(table, at, meant, "it may hold")
            elif table is not links and _only_suppliers_fill(table, at, starts):
                yield _on_column(table, at, [headers.SUPPLY], "only suppliers fill it, so it may hold")
        for at in table.columns_as(headers.SUPPLY):  # a plant that links lead to may need what they bring
            is_fed = np.isin(table.labels_as(headers.NODE), fed) & (table.limits("supply") > 0)
            if is_fed.any() and "supply" not in table.named and headers.SUPPLY.fit(table.header[at]) < 2:
                yield _on_column(table, at, [headers.SUPPLY, headers.THROUGHPUT], "it may hold")
        if struck := [str(row) for row in table.row_numbers if row in table.origin.struck]:
            cause = f"{table.origin}, row {listing(struck)}: text is struck through, yet would count."
            yield Doubt("format", "strikethrough", cause)
    for at in links.columns_as(LINK_ID):
        ends = {
            (name, frozenset(pair))
            for name, *pair in zip(links.labels(at), sources, targets, strict=True)
            if name
        }
        is_plain = LINK_ID.name in links.named or LINK_ID.fit(links.header[at]) > 1
        if not is_plain and len(dict(ends)) < len(ends):
            yield _on_column(
                links, at, [LINK_ID], "rows with different ends share a cell, and fail together if it holds"
            )
    yield from on_units([(table, at) for table in (links, *nodes) for at in table.amount_columns()])


def on_prices(table: Table, role: Role, used: Collection[int]) -> Iterator[Doubt]:
    """The unused columns that may hold a cost or a probability."""
    for at in _unused(table):
        if at not in used and role.is_mentioned(table.header[at]) and any(_numbers(table, at)):
            yield _on_column(table, at, [role], "it may hold")


def _unused(table: Table) -> list[int]:
    named = {at for name in table.named.values() for at in headers.headed(table.header, name)}
    free = (
        at for at, name in enumerate(table.header) if at not in table.taken and not name.startswith("unused ")
    )
    return [at for at in free if at not in named and not table.is_passed_over(at)]


def _on_column(table: Table, column: int, meant: Sequence[Role], why: str) -> Doubt:
    name = table.header[column] or f"column {column + 1}"
    ways = "; or ".join(how_to_name(role.name, table.header[column] or "HEADER") for role in meant)
    what = " or ".join(role.name for role in meant)
    return Doubt(
        table.kind, name, f"{table.origin}, column {name!r}: {why} the {what}. To use it so, say {ways}."
    )


def _numbers(table: Table, column: int) -> list[bool]:
    pairs = zip(table.columns[column], table.texts(column), strict=True)
    return [isinstance(cell, BrokenFormula) or bool(_NUMBER.match(text)) for cell, text in pairs]


def _may_be(table: Table, column: int, role: Role, nodes: NameIndex, products: set[str]) -> bool:
    """Whether the header holds the role's word and the cells could fill the role, or the cells alone say so."""
    header, is_status = table.header[column], "status" in role.name
    if any(price.fit(header) for price in PRICES):
        return False
    if not (has_word := role.is_mentioned(header)) and not is_status and role is not PRODUCT:
        return False
    texts = table.texts(column)
    filled = set(texts) - {"", *DASHES}
    has_flags = bool(filled) and all(cell.casefold() in YES or cell.casefold() in NO for cell in filled)
    if role.name in AMOUNTS:
        return any(_numbers(table, column))
    if role is ORIGIN:
        own = map(str.casefold, table.texts(table.roles["node"]))
        others = roles.names_nodes(table, column, nodes) & np.not_equal(
            list(map(str.casefold, texts)), list(own)
        )
        return bool(others.sum() > sum(text in filled for text in texts) / 2)
    if role is PRODUCT:
        named = {loose_spelling(cell) for cell in filled if has_word or not _NUMBER.match(cell)}
        if table.columns_as(PRODUCT):
            return has_word and table.kind == "links" and bool(named & products)
        is_headed = has_word or role.fit(header) > 0
        return role.name not in table.named and ((is_headed and len(named) > 1) or bool(named & products))
    if not is_status:
        return has_flags or (role is TWO_WAY and any(roles.meaning(cell, "", role) for cell in filled - YES))
    in_use = set(compress(texts, roles.switches(table, role))) & filled
    said = [
        roles.meaning(cell, "", role)
        for cell in in_use
        if not (cell[0].isdigit() and "status" in header.lower())
    ]
    if re.search("status|clos", header.lower()) and None in said:
        return has_word
    return any(map(roles.says_closed, in_use)) or (has_word and (has_flags or False in said))


def _only_suppliers_fill(table: Table, column: int, starts: NameIndex) -> bool:
    """Whether a column has numbers, none of which is at a node with demand or with a way in."""
    header, is_supplier = table.header[column], roles.names_nodes(table, table.roles["node"], starts)
    for at in table.columns_as(headers.DEMAND):
        is_supplier &= [not (cells.number(cell, table.decimal) or 0) > 0 for cell in table.columns[at]]
    is_priced = any(role.is_mentioned(header) for role in PRICES) or headers.is_price(header)
    if "supply" in table.named or is_priced or (is_supplier.all() and table.amount_columns()):
        return False  # in a table of suppliers that gives their limits, they alone fill every column
    is_filled = np.array([text not in ("", "0", *DASHES) for text in table.texts(column)])
    is_index = not column and headers.is_unnamed(header)
    return bool(is_filled.any() and (is_supplier & _numbers(table, column))[is_filled].all() and not is_index)


def on_units(amounts: Sequence[Column], costs: Sequence[Column] = ()) -> Iterator[Doubt]:
    """Units that clash among the `amounts`; or, with `costs`, among those and between them and the amounts."""
    options = amounts[0][0].options
    counted, paid = _spellings(amounts, _OF_UNITS), _spellings(costs, re.compile("currency|ccy|wahrung"))
    per = [(name, re.sub(r"(?i)units?", "", text)) for name, text in paid]  # a unit is whatever is counted
    pairs: list[tuple[tuple[str, str], tuple[str, str], tuple[str, ...]]]
    pairs = [(*pair, ("measure", "period", "scale")) for pair in combinations(counted, 2) if not costs]
    pairs += [(*pair, ("currency", "scale")) for pair in combinations(paid, 2)]
    pairs += [(*pair, ("measure",)) for pair in product(counted, per)]
    shown = dict(zip(per, (text for _, text in paid), strict=True))
    for one, other, kinds in pairs:
        if units.differ(one[1], other[1], *kinds) and not options.ignores("units", one[0]):
            cause = (
                f"The units of {one[1]!r} and {shown.get(other, other[1])!r} differ, and none is converted."
            )
            yield Doubt("units", other[0], f"{cause} Give both in the same.")
    for name, text in paid:
        if units.named(text, "distance"):
            yield Doubt(
                "units",
                name,
                f"{text!r} is a rate by distance, such as km. Multiply it by each link's length.",
            )


def _spellings(columns: Sequence[Column], of_units: re.Pattern[str]) -> list[tuple[str, str]]:
    """Pairs of a header and that header with each unit that its cells, or a column of units beside it, show."""
    found = []
    for table, at in columns:
        marks = {cell.unit for cell in table.columns[at] if isinstance(cell, Formatted)}
        marks.update(*map(units.CURRENCY.findall, set(table.texts(at))))
        for other in _unused(table):
            if of_units.fullmatch("".join(words_of(table.header[other]))):
                marks.update(filter(units.is_unit, set(table.texts(other))))
        name = table.header[at]
        for mark in sorted(marks) or [""]:
            agree = not units.differ(name, mark, "measure", "period", "currency")
            found += [(name, f"{name} {mark}".strip())] if agree else [(name, name), (name, mark)]
    return found


def on_suppliers(graph: Graph, nodes: Table, listed: Indices) -> Iterator[Doubt]:
    """The nodes that the links alone make suppliers, or keep from being so, where that looks unmeant."""
    size, fed = len(graph.names), {_bare(name): name for name in graph.named(np.unique(graph.head))}
    is_listed = np.isin(range(size), listed)
    for name in graph.named(np.flatnonzero(graph.supplies.any(axis=0) & ~is_listed)):
        if twin := fed.get(_bare(name)):
            cause = f"{name!r} would supply without limit, since no link leads to it, but may be meant for {twin!r}."
            yield Doubt("node", name, f"{cause} Spell them alike, or list it in the demand table.")
    if not graph.two_way.any() or any(text.startswith("-") for text in nodes.labels_as(headers.DEMAND)):
        return
    has_limit = np.isin(range(size), graph.limits["throughput"].node)
    start, end = np.r_[graph.tail, graph.head[graph.two_way]], np.r_[graph.head, graph.tail[graph.two_way]]
    is_dry = ~reachable(np.isin(range(size), graph.suppliers), start, end)
    is_dead_end = np.bincount(np.unique(np.sort(np.c_[start, end]), axis=0).ravel(), minlength=size) == 1
    is_idle = (has_limit & (is_dry | is_dead_end)) | (is_dry & ~graph.states_supply.any())
    is_idle &= np.isin(range(size), end) & ~np.isin(range(size), graph.head[~graph.two_way])
    for name in graph.named(
        np.flatnonzero(is_idle & ~graph.states_supply & (graph.at_nodes(graph.demand) == 0))
    ):
        cause = f"Nothing can pass through {name!r}, and it is no supplier, since a two-way link leads to it."
        yield Doubt(
            "node",
            name,
            f"{cause} If it is one, give it a 'supply' in {nodes.origin}.",
        )


def _bare(name: str) -> str:
    """A name without its accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold())) or name
