"""A leader removes items within a budget, and a follower then packs the most profitable knapsack of the rest.

The attacks are too many to list. Each packing stays one when items are taken out, and so gives a cut on them all.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc


@dataclass(frozen=True, eq=False)
class Game:
    profit: np.ndarray
    follower_weight: np.ndarray
    follower_capacity: float
    leader_weight: np.ndarray
    leader_budget: float


def random_game(items: int, seed: int = 0) -> Game:
    profit, weight, price = np.random.default_rng(seed).integers(1, 101, (3, items))
    return Game(profit, weight, weight.sum() // 3, price, price.sum() // 3)


def model(game: Game) -> tuple[cp.Problem, cc.UncertaintySet]:
    items = len(game.profit)
    gone, take = cp.Parameter(items, name="gone"), cp.Variable(items, boolean=True, name="take")
    constraints = [game.follower_weight @ take <= game.follower_capacity, take <= 1 - gone]
    attacks = cc.Binary(gone, [game.leader_weight @ gone <= game.leader_budget])
    return cp.Problem(cp.Maximize(game.profit @ take), constraints), attacks


if __name__ == "__main__":
    print(cc.certify(*model(random_game(20))))
