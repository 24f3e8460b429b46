"""The headers that people give their columns, and which column plays which role."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from cvxcert import UsageError
from cvxcert.supplychain.files.cells import text
from cvxcert.supplychain.wording import suggestion

Columns = Mapping[str, str | None]

_OF_A_PLACE = "id name code no number node location site facility city point ship"
_OF_AN_AMOUNT = (
    "daily weekly monthly annual yearly total average avg mean expected forecast per in day week month year "
    "unit units t ton tons tonnes kg pallets pcs qty quantity"
)
_OF_A_LIMIT = f"{_OF_AN_AMOUNT} max maximum limit link arc edge lane route node flow transport handling"
_OF_A_PRICE = "per unit units t ton tonne kg pallet piece case in of eur usd gbp chf link arc lane variable"
_OF_A_SITE = "node site plant supplier depot facility location"
_LEVELS = "echelon tier stage layer"
_COST = "cost|kosten|freight|fracht|toll|tariff|penalt|surcharge|fees? "
_CAPACITY = "capac|kapazit|cap |throughput|durchsatz"
# What `augment` is told to read, and what no flow changes.
_OF_GROWTH = re.compile(
    rf"\b(expan|exten[ds]|extra |add|upgrad|invest|build|capex|grow|augment|reopen|fixed |node cost)"
    rf"|(?=.*({_COST}|price)).*({_CAPACITY})"
)


@dataclass(frozen=True)
class Role:
    """A header fits when it is one of `usual`, with or without `filler` words around it.

    `vague` headers serve only where no usual one is there. A header that only holds the role's `word` does not
    fit, but its column may be meant for the role all the same.
    """

    name: str
    usual: str
    filler: str = ""
    vague: str = ""
    word: str = ""  # a pattern, in which a space ends a word
    required: bool = False

    def fit(self, header: str) -> int:
        spellings = {"".join(words_of(header)), "".join(_words(header)), self.stem(header)}
        if not spellings.isdisjoint(self.usual.split()):
            return 2
        return int(not spellings.isdisjoint(self.vague.split()))

    def stem(self, header: str) -> str:
        return "".join(word for word in _words(header) if word not in self.filler.split())

    def is_mentioned(self, header: str) -> bool:
        words = " ".join(["", *words_of(header), ""])
        if not self.word or _OF_GROWTH.search(words) or header.startswith("unused "):
            return False
        if self.name in AMOUNTS and is_price(header):
            return False
        is_bare_limit = self.name == "throughput" and not self.stem(header) and re.search("max|limit", words)
        return bool(is_bare_limit or re.search(self.word, words))


SOURCE = Role(
    "source",
    "source from origin start tail src orig von quelle origen origine desde",
    _OF_A_PLACE,
    "supplier shipper sender upstream",
    required=True,
)
TARGET = Role(
    "target",
    "target to destination end head dst dest sink nach ziel destino hasta vers",
    _OF_A_PLACE,
    "customer receiver consignee downstream",
    required=True,
)
CAPACITY = Role(
    "capacity",
    "capacity capacities cap kapazitat kapazitaet capacite capacidad capacidade capacita",
    _OF_A_LIMIT,
    "maxflow limit upperbound throughput",
    f"{_CAPACITY}| supply | demand ",
    required=True,
)
CAN_FAIL = Role("can_fail", "canfail mayfail failable fallible attackable", word=" fail")
PROTECTED = Role("protected", "protected cannotfail cantfail neverfails hardened", word="protect|harden")
LINK_ID = Role(
    "link_id",
    " ".join(
        link + tag for link in ("lane", "link", "arc", "edge") for tag in ("id", "no", "nr", "number", "code")
    ),
    vague="id lane link arc edge lanename linkname laneref routeid routeno routecode",
)
TWO_WAY = Role(
    "two_way",
    "twoway bidirectional bidirected bidir undirected bothways bothdirections bidirektional bidirectionnel "
    "oneway unidirectional directed direction",
    "is link lane flag",
    word=" ways? |direct(ion|ed)|revers|backhaul",
)
STATUS = Role(
    "status",
    "status state active open enabled available inservice aktiv actif activo statut estado "
    "closed inactive disabled blocked outofservice gesperrt",
    "is link lane route arc edge flag",
    word="status|clos(ed|ure|ing)|active| open |abled|block|suspend|operati| in (use|service) |availab",
)
PRODUCT = Role(
    "product",
    "product products sku commodity produkt produit producto produto prodotto",
    "id name code no number type",
    "item material article artikel good goods part",
    "products? | skus? |commodit",
)
SHIPPING_COST = Role(
    "shipping_cost",
    "shippingcost shippingcosts transportcost transportcosts transportationcost freightcost freightrate "
    "freight transportkosten frachtkosten",
    _OF_A_PRICE,
    "cost costs kosten cout costo coste custo",
    f"{_COST}|price",
)
FAILURE_PROBABILITY = Role(
    "failure_probability",
    "failureprobability probabilityfailure failureprob probfailure failprob failprobability pfail pfailure "
    "probfail outageprobability disruptionprobability unavailability ausfallwahrscheinlichkeit",
    "of link lane in percent pct",
    "probability prob",
    " prob|fail|outage|disrupt|reliab|availab| risk|ausfall|downtime|uptime|likelihood",
)
NODE = Role(
    "node",
    "node nodes knoten nodo",
    _OF_A_PLACE,
    "retailer customer store shop client market location site facility city name id destination kunde",
    required=True,
)
DEMAND = Role(
    "demand",
    "demand demands supplydemand bedarf nachfrage demanda demande domanda",
    f"{_OF_AN_AMOUNT} net node customer",
    "need requirement required quantity qty volume amount orders sales units value menge",
    "demand|bedarf|nachfrage",
    required=True,
)
SUPPLY = Role(
    "supply",
    "supply supplycapacity",
    f"{_OF_A_LIMIT} {_OF_A_SITE}",
    "production productioncapacity output outputcapacity manufacturingcapacity produktionskapazitat",
    " supply |produ[ck]tion|output",
)
THROUGHPUT = Role("throughput", "throughput capacity throughputcapacity", _OF_A_LIMIT, word=_CAPACITY)
ORIGIN = replace(
    SOURCE,
    name="origin",
    vague="",
    word="origin|source| from | to |destination|suppli|serv|plant|site|node|customer|depot| dc |warehouse",
    required=False,
)
SHORTAGE_COST = Role(
    "shortage_cost",
    "shortagecost shortagepenalty stockoutcost stockoutpenalty lostsalecost lostsalescost unmetdemandcost "
    "fehlmengenkosten",
    _OF_A_PRICE,
    "penalty penaltycost",
    _COST,
)
NODE_STATUS, NODE_CAN_FAIL, NODE_PROTECTED, NODE_PROBABILITY = (
    replace(role, name=f"node_{role.name}", filler=f"{role.filler} {_OF_A_SITE}")
    for role in (STATUS, CAN_FAIL, PROTECTED, FAILURE_PROBABILITY)
)
LINK_ROLES = (SOURCE, TARGET, CAPACITY, CAN_FAIL, PROTECTED, Role("echelon", _LEVELS, "link no number"))
NODE_ROLES = (
    NODE,
    DEMAND,
    SUPPLY,
    THROUGHPUT,
    Role("node_echelon", _LEVELS, "node no number"),
    Role("isolated", "isolated"),
)
# The further roles take only the columns that those above leave free, and may decline one whose cells do not fit.
ALL_OF_LINKS = (*LINK_ROLES, LINK_ID, TWO_WAY, STATUS, PRODUCT, SHIPPING_COST, FAILURE_PROBABILITY)
ALL_OF_NODES = (
    *NODE_ROLES,
    NODE_STATUS,
    NODE_CAN_FAIL,
    NODE_PROTECTED,
    PRODUCT,
    ORIGIN,
    SHORTAGE_COST,
    NODE_PROBABILITY,
)
ROLES = {role.name: role for role in (*ALL_OF_LINKS, *ALL_OF_NODES)}
PRICES = (
    SHIPPING_COST,
    SHORTAGE_COST,
    FAILURE_PROBABILITY,
    NODE_PROBABILITY,
)  # read when a question needs them
AMOUNTS = ("capacity", "demand", "supply", "throughput")
PERIOD = Role(
    "period",
    "period date day week month quarter year time timestamp datetime t scenario sample observation index "
    "datum fecha",
    "id no number order ship start starting end ending of",
)


def is_unnamed(header: str) -> bool:
    return re.fullmatch(r"(unnamed: \d+)?", header.casefold()) is not None


def is_price(header: str) -> bool:
    return re.search(f"{_COST}|price", " ".join([*words_of(header), ""])) is not None


def says_percent(header: str) -> bool:
    return "%" in header or not {"percent", "pct"}.isdisjoint(words_of(header))


def checked(columns: Columns | None, known: Collection[str]) -> Columns:
    """Refuse a role that does not exist: its column would be silently left out."""
    for name in columns or {}:
        if name not in known:
            raise UsageError(
                f"{name!r} is not the role of a column.{suggestion(str(name), known)} "
                f"The roles are {', '.join(known)}; give role and then header, as in source=From."
            )
    return dict(columns or {})


def candidates(header: Sequence[str], role: Role, columns: Columns) -> list[int]:
    """The columns that fit the role best. One that `columns` names fits its own role, and no other."""
    if role.name in columns:
        return headed(header, columns[role.name])
    taken = {at for wanted in columns.values() for at in headed(header, wanted)}
    fits = [0 if at in taken else role.fit(name) for at, name in enumerate(header)]
    best = max(fits, default=0)
    return [at for at, fit in enumerate(fits) if fit == best > 0]


def headed(header: Sequence[str], wanted: object) -> list[int]:
    return [at for at, name in enumerate(header) if name and name.casefold() == text(wanted).casefold()]


def words_of(header: str) -> list[str]:
    """The words of a header, without accents or letter case."""
    plain = unicodedata.normalize("NFKD", header).encode("ascii", "ignore").decode()
    return re.findall("[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def _words(header: str) -> list[str]:
    """The words of a header, without a unit in brackets or after a slash."""
    return words_of(re.sub(r"\(.*?\)|\[.*?\]|/\s*(?i:day|week|wk|month|year)\b", " ", header))
