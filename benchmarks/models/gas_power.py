"""An attack on a power grid and on the gas network that fuels four of its ten generators, over four periods.

    min   sum(power shed) + 5 * sum(gas short)
    s.t.  a DC power flow on the lines that are left, a plain flow in the pipes that are left, and ramps

A line costs the attacker 1, and a pipe 2.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from benchmarks.models.planar import near_graph

BUSES, LINES, GENERATORS = 39, 46, 10
NODES, PIPES, WELLS, GAS_FIRED = 20, 24, 4, 4
PERIODS = 4


@dataclass(frozen=True, eq=False)
class CoupledSystem:
    lines: sp.csr_array  # buses by lines
    pipes: sp.csr_array  # gas nodes by pipes
    load: np.ndarray  # buses by periods
    gas_load: np.ndarray  # gas nodes by periods
    sites: np.ndarray  # buses by generators
    fuel: np.ndarray  # gas nodes by generators: what a unit of output burns
    wells: np.ndarray  # gas nodes by wells
    susceptance: np.ndarray


def random_system(seed: int = 0) -> CoupledSystem:
    rng = np.random.default_rng(seed)
    lines = near_graph(rng, BUSES, LINES).inflow
    pipes = near_graph(rng, NODES, PIPES).inflow
    profile = np.linspace(0.8, 1.1, PERIODS)
    load = np.outer(rng.uniform(20, 100, BUSES), profile)
    gas_load = np.outer(rng.uniform(5, 30, NODES), profile)
    sites = np.eye(BUSES)[:, rng.choice(BUSES, GENERATORS, replace=False)]
    fuel = np.zeros((NODES, GENERATORS))
    fuel[rng.choice(NODES, GAS_FIRED, replace=False), range(GAS_FIRED)] = 0.2
    wells = np.eye(NODES)[:, rng.choice(NODES, WELLS, replace=False)]
    return CoupledSystem(lines, pipes, load, gas_load, sites, fuel, wells, rng.uniform(500, 2000, LINES))


def model(system: CoupledSystem, budget: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    hit = cp.Parameter(LINES + PIPES, name="hit")
    cut, burst = hit[:LINES], hit[LINES:]
    flow = cp.Variable((LINES, PERIODS), name="flow")
    angle = cp.Variable((BUSES, PERIODS), name="angle")
    gas = cp.Variable((PIPES, PERIODS), name="gas")
    output = cp.Variable((GENERATORS, PERIODS), nonneg=True, name="output")
    pumped = cp.Variable((WELLS, PERIODS), nonneg=True, name="pumped")
    shed = cp.Variable((BUSES, PERIODS), nonneg=True, name="shed")
    short = cp.Variable((NODES, PERIODS), nonneg=True, name="short")
    constraints = [
        output <= 350,
        pumped <= 200,
        shed <= system.load,
        short <= system.gas_load,
        cp.abs(angle) <= np.pi / 2,
        cp.abs(flow) <= 350,
        cp.abs(cp.diff(output, axis=1)) <= 100,
    ]
    for t in range(PERIODS):
        by_ohms_law = cp.multiply(system.susceptance, -system.lines.T @ angle[:, t])
        gas_used = system.gas_load[:, t] + system.fuel @ output[:, t]
        constraints += [
            system.lines @ flow[:, t] + system.sites @ output[:, t] + shed[:, t] == system.load[:, t],
            flow[:, t] == cp.multiply(1 - cut, by_ohms_law),
            system.pipes @ gas[:, t] + system.wells @ pumped[:, t] + short[:, t] == gas_used,
            cp.abs(gas[:, t]) <= 200 * (1 - burst),
        ]
    problem = cp.Problem(cp.Minimize(cp.sum(shed) + 5 * cp.sum(short)), constraints)
    return problem, cc.Binary(hit, [cp.sum(cut) + 2 * cp.sum(burst) <= budget])
