"""The headers that people give their columns, and which column plays which role."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from cvxcert.supplychain.files.cells import text

Columns = Mapping[str, str | None]

REQUIRED = ("source", "target", "capacity", "node", "demand")
AMOUNTS = ("capacity", "demand", "supply", "throughput")
_OF_A_PLACE = "id name code no number node location site facility city point ship"
_OF_A_SITE = "node site plant supplier depot facility location"
_OF_AN_AMOUNT = (
    "daily weekly monthly annual yearly total average avg mean expected forecast per in day week month year "
    "unit units t ton tons tonnes kg pallets pcs qty quantity"
)
_OF_A_LIMIT = f"{_OF_AN_AMOUNT} max maximum limit link arc edge lane route node flow transport handling"
_OF_A_PRICE = "per unit units t ton tonne kg pallet piece case in of eur usd gbp chf link arc lane variable"
_PRICE = "cost costs kosten freight toll tolls tariff surcharge fee fees penalty"
_CAPACITY = "capacity capacities cap kapazitat kapazitaet capacite capacidad capacidade capacita"


@dataclass(frozen=True)
class Role:
    """A header fits when it is one of `usual`, with or without `filler` words around it.

    `vague` headers serve only where no usual one is there. A header that merely holds a usual word, or one of the
    `hints`, does not fit: it mentions the role.
    """

    name: str
    usual: str
    filler: str = ""
    vague: str = ""
    hints: str = ""

    def fit(self, header: str) -> int:
        spellings = {"".join(words_of(header)), "".join(_words(header)), self.stem(header)}
        if not spellings.isdisjoint(self.usual.split()):
            return 2
        return int(not spellings.isdisjoint(self.vague.split()))

    def stem(self, header: str) -> str:
        return "".join(word for word in _words(header) if word not in self.filler.split())

    def is_mentioned(self, header: str) -> bool:
        words, own = words_of(header), f"{self.usual} {self.hints}".split()
        terms = [*words, *map("".join, pairwise(words))]
        compound_ends = tuple(word for word in own if len(word) > 5)  # as in Lagerkapazität
        return any(term in own or term.endswith(compound_ends) for term in terms)


SOURCE = Role(
    "source",
    "source from origin start tail src orig von quelle origen origine desde",
    _OF_A_PLACE,
    "supplier shipper sender upstream",
)
TARGET = Role(
    "target",
    "target to destination end head dst dest sink nach ziel destino hasta vers",
    _OF_A_PLACE,
    "customer receiver consignee downstream",
)
CAPACITY = Role(
    "capacity", _CAPACITY, _OF_A_LIMIT, "maxflow limit upperbound throughput", "supply production throughput"
)
CAN_FAIL = Role("can_fail", "canfail mayfail failable fallible attackable", hints="fail fails")
PROTECTED = Role("protected", "protected cannotfail cantfail neverfails hardened")
ECHELON = Role("echelon", "echelon tier stage layer", "link no number")
LINK_ID = Role(
    "link_id",
    "laneid laneno lanenr lanenumber lanecode linkid linkno arcid edgeid",
    "id no nr number code ref name",
    "id lane link arc edge routeid routeno routecode",
)
TWO_WAY = Role(
    "two_way",
    "twoway bidirectional bidirected bidir undirected bothways bothdirections bidirektional bidirectionnel "
    "oneway unidirectional directed direction",
    "is link lane flag",
    hints="reverse reversible",
)
STATUS = Role(
    "status",
    "status state active open enabled available inservice aktiv actif activo statut estado "
    "closed inactive disabled blocked outofservice gesperrt",
    "is link lane route arc edge flag operating operational current",
    hints="closure closing suspended operating operational inuse availability",
)
PRODUCT = Role(
    "product",
    "product products sku commodity produkt produit producto produto prodotto",
    "id name code no number type",
    "item material article artikel good goods part",
)
SHIPPING_COST = Role(
    "shipping_cost",
    "shippingcost shippingcosts transportcost transportcosts transportationcost freightcost freightrate "
    "freight transportkosten frachtkosten",
    _OF_A_PRICE,
    "cost costs kosten cout costo coste custo",
    f"{_PRICE} price",
)
FAILURE_PROBABILITY = Role(
    "failure_probability",
    "failureprobability probabilityfailure failureprob probfailure failprob failprobability pfail pfailure "
    "probfail outageprobability disruptionprobability unavailability ausfallwahrscheinlichkeit",
    "of link lane in percent pct",
    "probability prob",
    "probability prob failure outage disruption reliability availability risk downtime uptime likelihood",
)
NODE = Role(
    "node",
    "node nodes knoten nodo",
    _OF_A_PLACE,
    "retailer customer store shop client market location site facility city name id destination kunde",
)
DEMAND = Role(
    "demand",
    "demand demands supplydemand bedarf nachfrage demanda demande domanda",
    f"{_OF_AN_AMOUNT} net node customer",
    "need requirement required quantity qty volume amount orders sales units value menge",
    "need required requirement orders backlog forecast",
)
SUPPLY = Role(
    "supply",
    "supply supplycapacity",
    f"{_OF_A_LIMIT} {_OF_A_SITE}",
    "production productioncapacity output outputcapacity manufacturingcapacity produktionskapazitat",
    "production produktion output",
)
THROUGHPUT = Role("throughput", "throughput capacity throughputcapacity", _OF_A_LIMIT, hints=_CAPACITY)
ISOLATED = Role("isolated", "isolated")
ORIGIN = replace(SOURCE, name="origin", vague="")
SHORTAGE_COST = Role(
    "shortage_cost",
    "shortagecost shortagepenalty stockoutcost stockoutpenalty lostsalecost lostsalescost unmetdemandcost "
    "fehlmengenkosten",
    _OF_A_PRICE,
    "penalty penaltycost",
    _PRICE,
)
PERIOD = Role(
    "period",
    "period date day week month quarter year time timestamp datetime t scenario sample observation index "
    "datum fecha",
    "id no number order ship start starting end ending of",
)
NODE_ECHELON = Role("node_echelon", ECHELON.usual, "node no number")
NODE_STATUS, NODE_CAN_FAIL, NODE_PROTECTED, NODE_PROBABILITY = (
    replace(role, name=f"node_{role.name}", filler=f"{role.filler} {_OF_A_SITE}")
    for role in (STATUS, CAN_FAIL, PROTECTED, FAILURE_PROBABILITY)
)
# These roles go by the header alone. The others may decline a column whose cells do not fit.
BY_HEADER_IN_LINKS = (SOURCE, TARGET, CAPACITY, CAN_FAIL, PROTECTED, ECHELON)
BY_HEADER_IN_NODES = (NODE, DEMAND, SUPPLY, THROUGHPUT, NODE_ECHELON, ISOLATED, NODE_CAN_FAIL, NODE_PROTECTED)
OF_LINKS = (*BY_HEADER_IN_LINKS, LINK_ID, TWO_WAY, STATUS, PRODUCT, SHIPPING_COST, FAILURE_PROBABILITY)
OF_NODES = (*BY_HEADER_IN_NODES, NODE_STATUS, PRODUCT, ORIGIN, SHORTAGE_COST, NODE_PROBABILITY)
OF_SITES = (SUPPLY, THROUGHPUT, NODE_STATUS, NODE_CAN_FAIL, NODE_PROTECTED, NODE_PROBABILITY)
PRICES = (SHIPPING_COST, SHORTAGE_COST, FAILURE_PROBABILITY, NODE_PROBABILITY)  # read only when needed
ROLES = {role.name: role for role in (*OF_LINKS, *OF_NODES)}


def is_unnamed(header: str) -> bool:
    return re.fullmatch(r"(unnamed: \d+)?", header.casefold()) is not None


def says_percent(header: str) -> bool:
    return "%" in header or not {"percent", "pct"}.isdisjoint(words_of(header))


def candidates(header: Sequence[str], role: Role, columns: Columns) -> list[int]:
    """The columns that fit the role best. One that `columns` names fits its own role, and no other."""
    if role.name in columns:
        return headed(header, columns[role.name])
    taken = headed(header, *columns.values())
    fits = [0 if at in taken else role.fit(name) for at, name in enumerate(header)]
    best = max(fits, default=0)
    return [at for at, fit in enumerate(fits) if fit == best > 0]


def headed(header: Sequence[str], *wanted: object) -> list[int]:
    folded = {text(name).casefold() for name in wanted}
    return [at for at, name in enumerate(header) if name and name.casefold() in folded]


def words_of(header: str) -> list[str]:
    """The words of a header, without accents or letter case."""
    plain = unicodedata.normalize("NFKD", header).encode("ascii", "ignore").decode()
    return re.findall("[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def _words(header: str) -> list[str]:
    """The words of a header, without a unit in brackets or after a slash."""
    return words_of(re.sub(r"\(.*?\)|\[.*?\]|/\s*(?i:day|week|wk|month|year)\b", " ", header))
