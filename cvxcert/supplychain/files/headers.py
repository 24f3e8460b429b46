"""The headers that people give their columns, and which column plays which role."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Role:
    """A header fits when it is one of `usual`, with or without `filler` words around it.

    `vague` headers serve only where no usual one is there.
    """

    name: str
    usual: str
    filler: str = ""
    vague: str = ""
    required: bool = False

    def fit(self, header: str) -> int:
        words = _words(header)
        spellings = {"".join(words), "".join(word for word in words if word not in self.filler.split())}
        if not spellings.isdisjoint(self.usual.split()):
            return 2
        return int(not spellings.isdisjoint(self.vague.split()))


_LEVELS = "echelon tier stage layer"
LINK_ROLES = (
    Role(
        "source",
        "source from origin start tail src orig von quelle origen origine desde",
        _OF_A_PLACE,
        "supplier shipper sender upstream",
        required=True,
    ),
    Role(
        "target",
        "target to destination end head dst dest sink nach ziel destino hasta vers",
        _OF_A_PLACE,
        "customer receiver consignee downstream",
        required=True,
    ),
    Role(
        "capacity",
        "capacity capacities cap kapazitat kapazitaet capacite capacidad capacidade capacita",
        _OF_A_LIMIT,
        "maxflow limit upperbound throughput",
        required=True,
    ),
    Role("can_fail", "canfail mayfail failable fallible attackable"),
    Role("protected", "protected cannotfail cantfail neverfails hardened"),
    Role("echelon", _LEVELS, "link no number"),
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
    required=True,
)
NODE_ROLES = (
    NODE,
    DEMAND,
    Role("supply", "supply supplycapacity", _OF_A_LIMIT),
    Role("throughput", "throughput capacity throughputcapacity", _OF_A_LIMIT),
    Role("node_echelon", _LEVELS, "node no number"),
    Role("isolated", "isolated"),
)
PRODUCT = Role(
    "product",
    "product products sku commodity produkt produit producto produto prodotto",
    "id name code no number type",
    "item material article artikel good goods part",
)
ORIGIN = Role("origin", "origin source from src orig von quelle origen origine desde", _OF_A_PLACE)
_BOTH_WAYS = (
    "twoway bidirectional bidirected bidir undirected bothways bothdirections bidirektional bidirectionnel"
)
TWO_WAY = Role("two_way", f"{_BOTH_WAYS} oneway unidirectional directed direction", "is link lane flag")
STATUS = Role(
    "status",
    "status state active open enabled available inservice aktiv actif activo statut estado "
    "closed inactive disabled blocked outofservice gesperrt",
    "is link lane route arc edge flag",
)
_OF_A_PRICE = "per unit units t ton tonne kg pallet piece case in of eur usd gbp chf link arc lane variable"
SHIPPING_COST = Role(
    "shipping_cost",
    "shippingcost shippingcosts transportcost transportcosts transportationcost freightcost freightrate "
    "freight transportkosten frachtkosten",
    _OF_A_PRICE,
    "cost costs kosten cout costo coste custo",
)
FAILURE_PROBABILITY = Role(
    "failure_probability",
    "failureprobability probabilityfailure failureprob probfailure failprob failprobability pfail pfailure "
    "probfail outageprobability disruptionprobability unavailability ausfallwahrscheinlichkeit",
    "of link lane in percent pct",
    "probability prob",
)
SHORTAGE_COST = Role(
    "shortage_cost",
    "shortagecost shortagepenalty stockoutcost stockoutpenalty lostsalecost lostsalescost unmetdemandcost "
    "fehlmengenkosten",
    _OF_A_PRICE,
    "penalty penaltycost",
)
LINK_ID = Role("link_id", "laneid linkid arcid edgeid")
# These take only the columns that the roles above leave free, and may decline one whose cells do not fit.
FURTHER_LINK_ROLES = (LINK_ID, TWO_WAY, STATUS, PRODUCT, SHIPPING_COST, FAILURE_PROBABILITY)
FURTHER_NODE_ROLES = (PRODUCT, ORIGIN, SHORTAGE_COST)
NETWORK_ROLES = (*LINK_ROLES, *FURTHER_LINK_ROLES, *NODE_ROLES, ORIGIN, SHORTAGE_COST)
AMOUNTS = ("capacity", "demand", "supply", "throughput")
PERIOD = Role(
    "period",
    "period date day week month quarter year time timestamp datetime t scenario sample observation index "
    "datum fecha",
    "id no number order ship start starting end ending of",
)
HISTORY_ROLES = (NODE, DEMAND, PERIOD, PRODUCT, ORIGIN)


def is_unnamed(header: str) -> bool:
    return re.fullmatch(r"(unnamed: \d+)?", header.casefold()) is not None


def checked(columns: Columns | None, roles: Sequence[Role]) -> Columns:
    """Refuse a role that does not exist: its column would be silently left out."""
    known = [role.name for role in roles]
    for name in columns or {}:
        if name not in known:
            raise UsageError(
                f"{name!r} is not the role of a column.{suggestion(str(name), known)} "
                f"The roles are {', '.join(known)}; give role and then header, as in source=From."
            )
    return columns or {}


def candidates(header: Sequence[str], role: Role, columns: Columns) -> tuple[int, list[int]]:
    """How well the best columns fit the role, from 0 to 3, and which they are."""
    if role.name in columns:
        wanted = columns[role.name]
        named = [at for at, name in enumerate(header) if wanted is not None and _same(name, wanted)]
        return 3 * bool(named), named
    taken = [wanted for wanted in columns.values() if wanted is not None]
    fits = [0 if any(_same(name, other) for other in taken) else role.fit(name) for name in header]
    best = max(fits, default=0)
    return best, [at for at, fit in enumerate(fits) if fit == best > 0]


def _same(header: str, wanted: object) -> bool:
    return header.casefold() == text(wanted).casefold()


def words_of(header: str) -> list[str]:
    """The words of a header, without accents or letter case."""
    plain = unicodedata.normalize("NFKD", header).encode("ascii", "ignore").decode()
    return re.findall("[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def _words(header: str) -> list[str]:
    """The words of a header, without a unit in brackets or after a slash."""
    return words_of(re.sub(r"\(.*?\)|\[.*?\]|/\s*(?i:day|week|month|year)\b", " ", header))
