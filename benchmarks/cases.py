"""The supply-chain cases of `instances/reference.json`, with their right answers."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import cvxcert as cc
from cvxcert import supplychain as sc

INSTANCES = Path(__file__).with_name("instances")
SMALL = ("T1", "T2", "T3", "T4")
BIG = ("T5", "T6", "T7")


@dataclass(frozen=True)
class Case:
    """A network under `exactly` so many failures in each echelon, or under a demand `history`."""

    network: str
    metric: str = "utilization"
    exactly: tuple[int, ...] = ()
    history: str = ""
    exact: float | None = None
    paper_rlt: float | None = None
    threshold: float | None = None  # this and the next three describe a list of violations
    scenarios: int | None = None
    count: int | None = None
    worst: float | None = None
    seed: int | None = None  # if given, the network is drawn afresh, in the sizes of the one named

    @property
    def label(self) -> str:
        seed = "" if self.seed is None else f" seed {self.seed}"
        return f"{self.network}{seed} ({','.join(map(str, self.exactly)) or Path(self.history).stem})"

    @property
    def name(self) -> str:
        return f"{self.label} {self.metric.replace('_', ' ')}"

    def load(self) -> sc.Network:
        return load_network(self.network, self.seed)

    def question(
        self, *, slack: bool = False, network: sc.Network | None = None
    ) -> tuple[sc.Model, cc.UncertaintySet]:
        model = getattr(sc, self.metric)(network or self.load(), slack=slack)
        if self.history:
            return model, model.demand_hull(INSTANCES / self.network / self.history)
        return model, model.link_failures(exactly=self.exactly)


@cache
def load_network(name: str, seed: int | None = None) -> sc.Network:
    if seed is not None:
        return sc.Network.random(name, seed=seed)
    return sc.Network.read(INSTANCES / name / "links.csv", INSTANCES / name / "demand.csv")


def reference(group: str, networks: tuple[str, ...] | None = None, metric: str | None = None) -> list[Case]:
    """The rows of one group: failures, demand, augmentation, violations or large."""
    cases = []
    for row in json.loads((INSTANCES / "reference.json").read_text())[group]:
        values = {key: float(row[key]) for key in ("exact", "paper_rlt") if key in row}  # "inf" is text
        cases.append(Case(**row | values | {"exactly": tuple(row.get("exactly", ()))}))
    return [c for c in cases if (networks is None or c.network in networks) and metric in (None, c.metric)]


def find(network: str, exactly: tuple[int, ...], metric: str) -> Case:
    rows = reference("failures", (network,), metric) + reference("large", (network,), metric)
    return next(case for case in rows if case.exactly == exactly)
