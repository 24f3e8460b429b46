"""Security-constrained dispatch on SciGRID's 585 German buses, in the first hour of PyPSA's example.

    min   price @ output
    s.t.  a DC power flow within the ratings exists, whichever one of the listed branches is out

The output is fixed before the outage, so only the flows respond. The susceptances span many orders of magnitude.
"""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import cvxcert as cc
from benchmarks.models.dispatch import shift_factors
from examples.graphs import incidence_matrix

OHM_PER_KM = {
    "Al/St 240/40 2-bundle 220.0": 0.301,
    "Al/St 240/40 3-bundle 300.0": 0.265,
    "Al/St 240/40 4-bundle 380.0": 0.246,
}
REINFORCED = ["316", "527", "602"]  # lines whose rating is raised to 1,200 MW


@dataclass(frozen=True, eq=False)
class Snapshot:
    incidence: sp.csr_array  # buses by branches: the lines, and then the transformers
    reactance: np.ndarray
    rating: np.ndarray
    sites: (
        sp.csr_array
    )  # buses by units: 1 for a generator, and -1 for a store, which is empty and can only pump
    max_output: np.ndarray
    price: np.ndarray
    load: np.ndarray


def read_snapshot(folder: Path) -> Snapshot:
    """From a folder of CSV files, as PyPSA exports a network."""

    def table(name: str) -> pd.DataFrame:
        as_text = dict.fromkeys(("name", "bus", "bus0", "bus1"), str)
        return pd.read_csv(folder / f"{name}.csv", index_col=0, dtype=as_text)

    buses, lines, transformers = table("buses"), table("lines"), table("transformers")
    generators, stores, loads = table("generators"), table("storage_units"), table("loads")
    position, each_bus = buses.index.get_indexer, sp.eye_array(len(buses), format="csc")
    lines.loc[REINFORCED, "s_nom"] = 1200
    branches = pd.concat([lines, transformers])
    ohm = lines["type"].map(OHM_PER_KM) * lines["length"] / lines["num_parallel"]
    kilovolts = buses["v_nom"].to_numpy()[position(lines["bus0"])]
    available = table("generators-p_max_pu").iloc[0].reindex(generators.index).fillna(1)
    demand = table("loads-p_set").iloc[0].reindex(loads.index).fillna(0)
    sites = [each_bus[:, position(generators["bus"])], -each_bus[:, position(stores["bus"])]]
    return Snapshot(
        incidence=incidence_matrix(np.c_[position(branches["bus0"]), position(branches["bus1"])], len(buses)),
        reactance=np.r_[ohm / kilovolts**2, transformers["x"] / transformers["s_nom"]],
        rating=branches["s_nom"].to_numpy(dtype=float),
        sites=sp.csr_array(sp.hstack(sites)),
        max_output=np.r_[generators["p_nom"] * available, stores["p_nom"]],
        price=np.r_[generators["marginal_cost"].fillna(0), np.zeros(len(stores))],
        load=np.bincount(position(loads["bus"]), demand, len(buses)),
    )


def model(grid: Snapshot, listed: int | None) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    """The first `listed` branches can fail. With None, all can that are no bridge, and load may be shed first."""
    out = cp.Parameter(len(grid.rating), name="out")
    output = cp.Variable(len(grid.price), bounds=[0, grid.max_output], name="output")
    angle = cp.Variable(len(grid.load), name="angle")
    flow = cp.Variable(out.size, bounds=[-grid.rating, grid.rating], name="flow")
    cost, served, first_stage = grid.price @ output, grid.load, [output]
    if listed is None:
        shed = cp.Variable(len(grid.load), bounds=[0, grid.load], name="shed")
        cost, served, first_stage = cost + 1e4 * cp.sum(shed), grid.load - shed, [output, shed]
        own_share = np.diag(shift_factors(grid.incidence, grid.reactance) @ grid.incidence)
        can_fail = own_share < 1 - 1e-6  # a bridge carries all that is sent between its ends
    else:
        can_fail = np.arange(listed)
    constraints = [
        grid.sites @ output - served == grid.incidence @ flow,
        flow == cp.multiply(1 - out, cp.multiply(1 / grid.reactance, grid.incidence.T @ angle)),
    ]
    return cp.Problem(cp.Minimize(cost), constraints), cc.Binary(out, at_most=1, among=can_fail), first_stage
