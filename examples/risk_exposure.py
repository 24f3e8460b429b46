"""Risk exposure, after Simchi-Levi et al. (2015): the profit lost while k sites of a supply chain are down.

Products are built from parts, tier by tier. Each item is made at two sites, and has some stock.
"""

from dataclasses import dataclass
from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc

WEEKS = 4  # until a site recovers


@dataclass(frozen=True, eq=False)
class BillOfMaterials:
    """The first items are the products. Rates and demands are by the week."""

    net_output: sp.csr_array  # items by sites: what a unit made there adds, less the parts that it uses
    rate: np.ndarray  # by site
    stock: np.ndarray
    demand: np.ndarray
    margin: np.ndarray  # by product


def random_bill(tiers: tuple[int, ...] = (10, 40, 80), seed: int = 0) -> BillOfMaterials:
    """So many items in each tier, each made of five from the next."""
    rng, items, products = np.random.default_rng(seed), sum(tiers), tiers[0]
    by_tier = np.split(np.arange(items), np.cumsum(tiers)[:-1])
    uses = np.zeros((items, items))
    for tier, parts in pairwise(by_tier):
        for item in tier:
            quantities = rng.integers(1, 4, 5)
            uses[rng.choice(parts, 5, replace=False), item] = quantities
    demand = np.append(rng.uniform(50, 150, products), np.zeros(items - products))
    need = np.linalg.solve(np.eye(items) - uses, demand) + 1
    rate = (need[:, None] * rng.uniform(0.5, 0.9, (items, 2))).ravel()
    stock = need * rng.uniform(0.2, 2, items)
    net_output = sp.csr_array(np.repeat(np.eye(items) - uses, 2, axis=1))
    return BillOfMaterials(net_output, rate, stock, demand, rng.uniform(1, 10, products))


def model(bill: BillOfMaterials, failures: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    (items, sites), products = bill.net_output.shape, len(bill.margin)
    down, make = cp.Parameter(sites, name="down"), cp.Variable(sites, nonneg=True, name="make")
    lost = cp.Variable(products, bounds=[0, WEEKS * bill.demand[:products]], name="lost")
    constraints = [
        bill.net_output @ make + bill.stock + np.eye(items, products) @ lost >= WEEKS * bill.demand,
        make <= cp.multiply(WEEKS * bill.rate, 1 - down),
    ]
    return cp.Problem(cp.Minimize(bill.margin @ lost), constraints), cc.Binary(down, at_most=failures)


if __name__ == "__main__":
    print(cc.certify(*model(random_bill(tiers=(3, 8)), failures=2)))
